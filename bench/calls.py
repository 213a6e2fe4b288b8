"""What a hit costs through each binding."""

import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import pagepool
from cluster import PAGE_BYTES
from drivers import Driver
from processes import output_of

HERE = Path(__file__).resolve().parent


def in_turns(rounds: int, *contenders: Callable[[], float]) -> list[float]:
    samples = [[contender() for contender in contenders] for _ in range(rounds)]
    return [median(column) for column in zip(*samples, strict=True)]


def python_read(pages: int, rounds: int, reads: int) -> list[float]:
    """Nanoseconds for a view of a random page and for its `os.pread`, each with one byte read."""
    blocks = random.Random(0).choices(range(pages), k=reads)
    with pagepool.start(shared_buffers=pages * PAGE_BYTES) as daemon, daemon.connect() as backend:
        relation = backend.open("pages", create=True)
        relation.write_at(0, b"\1" * (pages * PAGE_BYTES))
        relation.sync()

        def through_pool() -> float:
            started = time.perf_counter_ns()
            for block in blocks:
                with relation.read(block) as page:
                    page[100]
            return (time.perf_counter_ns() - started) / reads

        def through_kernel() -> float:
            fd, started = file.fileno(), time.perf_counter_ns()
            for block in blocks:
                os.pread(fd, PAGE_BYTES, block * PAGE_BYTES)[100]
            return (time.perf_counter_ns() - started) / reads

        with (daemon.data_dir / "pages").open("rb") as file:
            return in_turns(rounds, through_pool, through_kernel)


def c_hit(build: Path, program: Path, pages: int, rounds: int, seconds: float) -> list[float]:
    """Nanoseconds for a hit from C and from Rust, on one daemon."""

    with pagepool.start(shared_buffers=2 * pages * PAGE_BYTES) as daemon, ExitStack() as cleanup:
        environment = {"PAGEPOOL_DATA": str(daemon.data_dir)}
        c, rust = (
            Driver(cleanup, (each, pages, pages, 1, daemon.data_dir), env=environment).ready()
            for each in (program, build / "outside")
        )
        return in_turns(
            rounds,
            lambda: c.measure("hit", seconds)["ns_per_op"],
            lambda: rust.measure("hit", seconds)["ns_per_op"],
        )


def rows(build: Path, work: Path, smoke: bool) -> Iterator[list[str]]:
    program = work / "through_c"
    flags = (
        "-O2",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-fno-plt",
        f"-I{HERE.parent}/bindings/c/include",
    )
    library = (f"-L{build}", f"-Wl,-rpath,{build}", "-lpagepool_c")
    output_of("cc", *flags, HERE / "through_c.c", *library, "-o", program, is_silent=True)
    rounds = 1 if smoke else 7
    for pages in (16,) if smoke else (1, 1024, 131_072):
        for ours, other, (our_time, other_time) in (
            ("Python", "`os.pread`", python_read(pages, rounds, 100 if smoke else 200_000)),
            ("C", "Rust", c_hit(build, program, pages, rounds, 0.01 if smoke else 0.3)),
        ):
            figures = f"{our_time:,.1f}", f"{other}: {other_time:,.1f}"
            yield [ours, f"{pages:,}", *figures, f"{our_time / other_time:.2f}"]
