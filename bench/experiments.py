"""Usage: experiments.py BUILD_DIR DOCS_DIR

Runs real programs on the pool, and writes the tables and charts of experiments.md.
"""

import os
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median, stdev

import calls
import charts
import cs186
import pagepool
import queries
import report
import sql
from processes import output_of, run_main

ROOT = Path(__file__).resolve().parents[1]


def course(work: Path, chart: Path, smoke: bool) -> str:
    data = Path(os.environ.get("PAGEPOOL_TEST_DATA", ROOT.parent / "shared"), "cs186")
    rates = cs186.measure(work, data if data.is_dir() else None, smoke)
    charts.hit_rates(rates, chart)
    source = "the course's" if data.is_dir() else "generated"
    return f"On {source} tables:\n\n```text\n{cs186.lines(rates)}\n```"


def lru_against_clock(work: Path, chart: Path, smoke: bool) -> str:
    timings = queries.lru_against_clock(work, smoke)
    charts.query_times(timings, chart)
    rows = [["queries", "rows", "lru, ms", "clock, ms", "clock / lru", "lru hits", "clock hits"]]
    for (kind, count), runs in timings.items():
        lru, clock = ([run.milliseconds for run in samples] for samples in runs.values())
        times = (f"{mean(samples):.0f} ± {stdev(samples):.0f}" for samples in (lru, clock))
        hits = (f"{mean(run.hit_percent for run in samples):.1f}%" for samples in runs.values())
        rows.append([kind, f"{count:,}", *times, f"{mean(clock) / mean(lru):.2f}", *hits])
    return report.markdown(rows)


def four_processes(work: Path, smoke: bool) -> Iterator[list[str]]:
    yield ["database", "cache in all", "VFS", "queries a second", "MB (PSS)"]
    for rows in (10_000,) if smoke else (250_000, 1_000_000):
        database = queries.table(work, rows)
        contest = queries.Contest(database, rows, (1 if smoke else 64) << 20, 0.02 if smoke else 2)
        rounds = [
            [queries.rate_and_memory(contest, uses_pool) for uses_pool in (True, False)]
            for _ in range(1 if smoke else 5)
        ]
        sizes = [
            f"{size / 2**20:.0f} MB" for size in (database.stat().st_size, contest.cache_bytes)
        ]
        for name, samples in zip(("pagepool", "its own"), zip(*rounds, strict=True), strict=True):
            rate, memory = map(median, zip(*samples, strict=True))
            yield [*sizes, name, f"{round(rate, -3):,.0f}", f"{memory:.0f}"]


def sections(build: Path, work: Path, out: Path, smoke: bool) -> Iterator[tuple[str, str]]:
    python = ".".join(map(str, sys.version_info[:2]))
    yield "machine", f"On {report.machine()}, SQLite {sqlite3.sqlite_version}, Python {python}."
    yield "cs186", course(work, out / "experiments-cs186.svg", smoke)
    yield "lru and clock", lru_against_clock(work, out / "experiments-lru-clock.svg", smoke)
    yield "four processes", report.markdown(list(four_processes(work, smoke)))
    example = ROOT / "bindings/python/examples/shared_chunks.py"
    yield "chunks", output_of(sys.executable, example, 1 if smoke else 256).strip()
    heading = ["from", "pages", "ns", "beside", "ratio"]
    yield (
        "calls",
        report.markdown([heading, *sorted(calls.rows(build, work, smoke), key=lambda row: row[0])]),
    )


def main(build: Path, docs: Path) -> None:
    smoke, page = os.environ.get("BENCH_SMOKE") == "1", docs / "experiments.md"
    document = page.read_text()
    sql.load_vfs(build)
    with tempfile.TemporaryDirectory(prefix="experiments-") as directory:
        work = Path(directory)
        for name, text in sections(build, work, work if smoke else docs, smoke):
            print(f"{name}\n\n{text}\n", flush=True)
            document = report.splice(document, text, name)
    if not smoke:
        page.write_text(document)


if __name__ == "__main__":
    run_main(main, __doc__, pagepool.Error, sqlite3.Error)
