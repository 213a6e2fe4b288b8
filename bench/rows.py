"""What is compared with what, and the target of each comparison."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from cluster import PAGE_BYTES
from contenders import LOOKUP, MMAP, MPOOL, OURS, POSTGRES, PREAD, READ, Result, Run, Sizes

PAGES_PER_PIECE = 32


@dataclass(frozen=True)
class Figure:
    """One number a round, computed from the results of `runs`."""

    name: str
    runs: tuple[Run, ...]
    compute: Callable[..., float]
    unit: str


@dataclass(frozen=True)
class Row:
    """The ratio is ours to the least of `others`, or its inverse with `speedup`.

    Without `others`, the target applies to our figure itself.
    """

    work: str
    ours: Figure
    others: tuple[Figure, ...] = ()
    speedup: bool = False
    at_least: float | None = None
    at_most: float | None = None

    def runs(self) -> list[Run]:
        return [run for figure in (self.ours, *self.others) for run in figure.runs]


def field(run: Run, key: str = "ns_per_op", unit: str = "ns", name: str = "") -> Figure:
    return Figure(name or run.contender, (run,), lambda result: result[key], unit)


def pages_text(pages: int) -> str:
    return "1 page" if pages == 1 else f"{pages:,} pages"


def against_peers(work: str, run: Run, at_least: float | None = None) -> Row:
    peers = tuple(field(replace(run, contender=peer)) for peer in (POSTGRES, MPOOL))
    return Row(work, field(run), peers, speedup=True, at_least=at_least)


def against_floor(work: str, run: Run, floor: str, at_most: float | None = None) -> Row:
    return Row(work, field(run), (field(replace(run, contender=floor)),), at_most=at_most)


def hit(sizes: Sizes) -> Iterator[Row]:
    for pages in (1, sizes.small, sizes.large):
        work, run = f"hit, {pages_text(pages)}", Run(OURS, "hit", pages)
        yield against_peers(work, run, 10)
        yield against_floor(work, run, MMAP, 2.5 if pages == sizes.large else None)
        yield against_floor(work, run, LOOKUP)
        optimistic = field(replace(run, workload="optimistic"))
        yield Row(f"optimistic {work}", optimistic, (field(run, name="latched"),))


def dependent(sizes: Sizes) -> Iterator[Row]:
    for pages in (1, sizes.small, sizes.large):
        work, run = f"dependent hit, {pages_text(pages)}", Run(OURS, "dependent", pages)
        yield against_peers(work, run)
        yield against_floor(work, run, MMAP)


def backends(sizes: Sizes) -> Iterator[Row]:
    for pages in (1, sizes.small):
        one, two = (
            Figure(
                "1 backend",
                (Run(OURS, "hit", pages, backends=count),),
                lambda result: result["ops_per_second"] / 1e6,
                "million/s",
            )
            for count in (1, 2)
        )
        yield Row(f"hit, 2 backends, {pages_text(pages)}", two, (one,), at_least=1.8)


def policies(sizes: Sizes, names: list[str]) -> Iterator[Row]:
    run = Run(OURS, "hit", sizes.small, policy="yaclock")
    for name in names:
        if name not in ("yaclock", "keep"):
            keeps_lists = name in ("lru", "mru", "2q", "arc", "lirs", "lirs2")
            yield Row(
                f"hit, `{name}`, {pages_text(sizes.small)}",
                field(replace(run, policy=name)),
                # Measured again beside each, since a shared cache's speed drifts within seconds.
                (field(replace(run, partner=name), name="`yaclock`"),),
                at_most=3 if keeps_lists else 1.25,
            )


def write(sizes: Sizes) -> Iterator[Row]:
    for work, workload, target in (("8-byte", "write", 4), ("whole-page", "whole-page", None)):
        for pages in (sizes.small, sizes.large):
            run = Run(OURS, workload, pages)
            yield against_peers(f"{work} write, {pages_text(pages)}", run, target)


def miss(sizes: Sizes) -> Iterator[Row]:
    run = Run(OURS, "miss", sizes.large, sizes.miss_frames)
    yield against_peers("miss", run, 1.25)
    yield against_floor("miss", run, PREAD, 1.2)


def scan(sizes: Sizes) -> Iterator[Row]:
    run = Run(OURS, "scan", sizes.large, sizes.miss_frames)
    one_buffer = field(replace(run, contender=READ, frames=PAGES_PER_PIECE))
    rotating = field(replace(run, contender=READ), name=f"{READ} into rotating buffers")
    yield Row("scan", field(run), (one_buffer,), at_most=1.15)
    yield Row("scan", field(run), (rotating,))


def tpcb(_: Sizes) -> Iterator[Row]:
    few, many = (field(Run(OURS, "tpcb", backends=n), "tps", "TPS", "2 backends") for n in (2, 64))
    yield Row("tpcb, 64 backends", many, (few,), at_least=0.7)


def footprint(sizes: Sizes) -> Iterator[Row]:
    def overhead(result: Result) -> float:
        return 100 * (result["segment_bytes"] / result["frame_bytes"] - 1)

    run = Run(OURS, "start", sizes.large)
    yield Row("memory beyond the frames", Figure(OURS, (run,), overhead, "%"), at_most=6)
    yield Row("idle daemon, share of a core", field(run, "idle_cpu_percent", "%"), at_most=0.1)


def growth(sizes: Sizes) -> Iterator[Row]:
    if sizes.huge is None:
        return
    names = {pages: f"{pages * PAGE_BYTES / 2**30:.3g} GB" for pages in (sizes.large, sizes.huge)}
    for work in ("start", "checkpoint"):
        large, huge = (
            field(Run(OURS, "start", pages), f"{work}_seconds", "s", name)
            for pages, name in names.items()
        )
        yield Row(f"{work}, {huge.name}", huge, (large,), at_most=sizes.huge / sizes.large)
    large, huge = (
        Figure(
            name,
            (Run(OURS, "hit", pages), Run(MMAP, "hit", pages)),
            lambda ours, floor: ours["ns_per_op"] / floor["ns_per_op"],
            f"times {MMAP}",
        )
        for pages, name in names.items()
    )
    yield Row(f"hit, {huge.name}", huge, (large,), at_most=1.5)


def groups(sizes: Sizes, policy_names: list[str]) -> dict[str, list[Row]]:
    """The rows, under the names that BENCH_ROWS takes."""
    return {
        "hit": list(hit(sizes)),
        "dependent": list(dependent(sizes)),
        "backends": list(backends(sizes)),
        "policies": list(policies(sizes, policy_names)),
        **{
            make.__name__: list(make(sizes))
            for make in (write, miss, scan, tpcb, footprint, growth)
        },
    }
