"""What is compared with what, and the target of each comparison."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import runs
from cluster import PAGE_BYTES
from drivers import Result
from runs import OURS, Run, Setup, Sizes

PAGES_PER_PIECE = 32
RELATIONS = 64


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
    # A ratio well above this shows a fault of the measurement.
    ceiling: float = math.inf
    is_headline: bool = False

    def runs(self) -> list[Run]:
        return [run for figure in (self.ours, *self.others) for run in figure.runs]

    def headline(self, is_one: bool = True) -> "Row":
        return replace(self, is_headline=is_one)


def field(run: Run, key: str = "ns_per_op", unit: str = "ns", name: str = "") -> Figure:
    return Figure(name or run.setup.contender, (run,), lambda result: result[key], unit)


def by(contender: str, run: Run) -> Run:
    return replace(run, setup=replace(run.setup, contender=contender))


def pages_text(pages: int) -> str:
    return "1 page" if pages == 1 else f"{pages:,} pages"


def against_peers(work: str, run: Run, at_least: float | None = None) -> Row:
    # For a peer, a hit is a pin and then a latch already.
    theirs = replace(run, workload="hit") if run.workload == "pinned" else run
    peers = tuple(field(by(peer, theirs)) for peer in (runs.POSTGRES, runs.MPOOL))
    return Row(work, field(run), peers, speedup=True, at_least=at_least)


def against_floor(work: str, run: Run, floor: str, at_most: float | None = None) -> Row:
    return Row(work, field(run), (field(by(floor, run)),), at_most=at_most)


def hit(sizes: Sizes) -> Iterator[Row]:
    for pages in (1, sizes.small, sizes.large):
        work, run = f"one share latch, {pages_text(pages)}", Run(Setup(OURS, pages), "hit")
        yield against_peers(work, run, 10).headline(pages > 1)
        yield against_floor(work, run, runs.MMAP)
        yield against_floor(work, run, runs.LOOKUP)
        yield Row(work, field(run), (field(by(runs.LMDB, run)),), speedup=True)
        optimistic = field(replace(run, workload="optimistic"))
        yield Row(f"optimistic copy, {pages_text(pages)}", optimistic, (field(run, name="latch"),))


def patterns(sizes: Sizes) -> Iterator[Row]:
    for work, workload, relations in (
        ("the next latch before the last is released", "coupled", 1),
        ("pin, then share", "pinned", 1),
        (f"{RELATIONS} relations", "spread", RELATIONS),
        ("5% writes", "mixed", 1),
    ):
        for pages in (sizes.small, sizes.large):
            run = Run(Setup(OURS, pages, relations=relations), workload)
            yield against_peers(f"{work}, {pages_text(pages)}", run, 8)


def dependent(sizes: Sizes) -> Iterator[Row]:
    for pages in (sizes.small, sizes.large):
        work, run = f"dependent hit, {pages_text(pages)}", Run(Setup(OURS, pages), "dependent")
        yield against_floor(work, run, runs.MMAP, 1.3).headline(pages == sizes.large)
        yield against_peers(work, run)


def backends(sizes: Sizes) -> Iterator[Row]:
    def rate(result: Result) -> float:
        return sum(1e3 / time for name, time in result.items() if name.endswith("ns_per_op"))

    for work, workload, pages, target in (
        ("hits", "hit", 1, 1.8),
        ("hits", "hit", sizes.large, 1.8),
        ("5% writes", "mixed", sizes.small, 1.6),
        ("5% writes", "mixed", sizes.large, 1.6),
    ):
        one, two = (
            Figure("one", (Run(Setup(OURS, pages), workload, beside, True),), rate, "million/s")
            for beside in (None, workload)
        )
        work = f"two processes, {work}, {pages_text(pages)}"
        row = Row(work, two, (one,), at_least=target, ceiling=2)
        yield row.headline(workload == "mixed" and pages == sizes.large)


def policies(sizes: Sizes, names: list[str]) -> Iterator[Row]:
    default = field(Run(Setup(OURS, sizes.small), "hit"), name="`yaclock`")
    for name in names:
        if name not in ("yaclock", "keep"):
            keeps_lists = name in ("lru", "mru", "2q", "arc", "lirs", "lirs2")
            ours = field(Run(Setup(OURS, sizes.small, policy=name), "hit"))
            work = f"hit under `{name}`, {pages_text(sizes.small)}"
            yield Row(work, ours, (default,), at_most=3 if keeps_lists else 1.25)


def write(sizes: Sizes) -> Iterator[Row]:
    for work, workload, target in (("8-byte", "write", 4), ("whole-page", "whole-page", None)):
        for pages in (sizes.small, sizes.large):
            run = Run(Setup(OURS, pages), workload)
            row = against_peers(f"committed {work} write, {pages_text(pages)}", run, target)
            yield row.headline(workload == "write" and pages == sizes.large)


def miss(sizes: Sizes) -> Iterator[Row]:
    work = "miss, from the kernel's cache"
    run = Run(Setup(OURS, sizes.large, sizes.miss_frames), "miss")
    yield against_floor(work, run, runs.PREAD, 1.2).headline()
    yield against_peers(work, run, 1.25)
    adaptive = Run(Setup(OURS, sizes.large, sizes.miss_frames, policy="adaptive"), "miss")
    yield Row(
        "miss under `adaptive`", field(adaptive), (field(run, name="`yaclock`"),), at_most=1.15
    )


def scan(sizes: Sizes) -> Iterator[Row]:
    work = "scan, from the kernel's cache"
    run = Run(Setup(OURS, sizes.large, sizes.miss_frames), "scan")
    one_buffer = field(Run(Setup(runs.READ, sizes.large, PAGES_PER_PIECE), "scan"))
    yield Row(work, field(run), (one_buffer,), at_most=1.15)


def disk(sizes: Sizes) -> Iterator[Row]:
    setup = Setup(OURS, sizes.large, sizes.miss_frames, direct_io=True)
    for work in ("scattered prefetch", "scattered checkpoint", "scan"):
        run = Run(setup, work.split()[-1])
        row = Row(f"{work}, `direct_io`", field(run), (field(by(runs.FIO, run)),), True, 0.8)
        yield row.headline(run.workload == "prefetch")


def sqlite(sizes: Sizes) -> Iterator[Row]:
    cached, mapped = "PRAGMA cache_size=-1000000", "PRAGMA mmap_size=1000000000"

    def queries(contender: str, pragma: str, beside: str | None, name: str = "") -> Figure:
        run = Run(Setup(contender, sizes.table_rows, pragma=pragma), "hit", beside, bool(beside))
        return field(run, name=name)

    for suffix, beside, target in (("", None, 1.3), (", beside a writer", "write", 1)):
        own = tuple(
            queries(runs.SQLITE, pragma, beside, name)
            for name, pragma in (("all cached", cached), ("`mmap_size`", mapped))
        )
        ours = queries(runs.SQLITE_ON_POOL, mapped, beside)
        yield Row(f"SQLite point query{suffix}", ours, own, True, target).headline(not beside)
        ours = queries(runs.SQLITE_ON_POOL, "", beside)
        yield Row(f"SQLite point query without `mmap_size`{suffix}", ours, own, speedup=True)


def tpcb(_: Sizes) -> Iterator[Row]:
    few, many = (
        field(Run(Setup(OURS), "tpcb", clients=count), "tps", "TPS", "2 backends")
        for count in (2, 64)
    )
    yield Row("tpcb, 64 backends", many, (few,), at_least=0.7)


def footprint(sizes: Sizes) -> Iterator[Row]:
    def overhead(result: Result) -> float:
        return 100 * (result["segment_bytes"] / result["frame_bytes"] - 1)

    run = Run(Setup(OURS, sizes.large), "start")
    yield Row("memory beyond the frames", Figure(OURS, (run,), overhead, "%"), at_most=7).headline()
    yield Row("idle daemon, share of a core", field(run, "idle_cpu_percent", "%"), at_most=0.1)


def growth(sizes: Sizes) -> Iterator[Row]:
    if sizes.huge is None:
        return
    names = {pages: f"{pages * PAGE_BYTES / 2**30:.3g} GB" for pages in (sizes.large, sizes.huge)}
    for work in ("start", "checkpoint"):
        large, huge = (
            field(Run(Setup(OURS, pages), "start"), f"{work}_seconds", "s", name)
            for pages, name in names.items()
        )
        yield Row(f"{work}, {huge.name}", huge, (large,), at_most=sizes.huge / sizes.large)
    large, huge = (
        Figure(
            name,
            (run := Run(Setup(OURS, pages), "hit"), by(runs.MMAP, run)),
            lambda ours, floor: ours["ns_per_op"] / floor["ns_per_op"],
            f"times {runs.MMAP}",
        )
        for pages, name in names.items()
    )
    yield Row(f"one share latch, {huge.name}", huge, (large,), at_most=1.5)


def groups(sizes: Sizes, policy_names: list[str]) -> dict[str, list[Row]]:
    """The rows, under the names that BENCH_ROWS takes."""
    makers = (hit, patterns, dependent, write, backends, miss, scan, disk, sqlite, tpcb)
    return {
        **{make.__name__: list(make(sizes)) for make in (*makers, footprint, growth)},
        "policies": list(policies(sizes, policy_names)),
    }
