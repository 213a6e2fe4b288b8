"""Measures durable commits beside SQLite and LMDB.

Usage: commits.py BUILD_DIRECTORY DOCS_DIRECTORY
"""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import report
from processes import output_of, run_main

HERE = Path(__file__).resolve().parent
SIDES = ("pagepool", "sqlite", "lmdb")
# By processes: how many times the faster peer's rate ours is to be.
TARGETS = {1: 1, 8: 4}


def compile_driver(build: Path, source: str, program: Path, *peers: str) -> None:
    flags = "-O2", "-Wall", "-Wextra", "-Werror", f"-I{HERE.parent}/bindings/c/include"
    libraries = f"-L{build}", f"-Wl,-rpath,{build}", "-lpagepool_c", *peers
    output_of("cc", *flags, HERE / source, *libraries, "-o", program, is_silent=True)


def row(processes: int, rates: dict[str, list[float]]) -> list[str]:
    peer = max((rates[side] for side in SIDES[1:]), key=median)
    ratios = [ours / max(theirs, 1) for ours, theirs in zip(rates["pagepool"], peer, strict=True)]
    verdict = "yes" if median(ratios) >= TARGETS[processes] else "**no**"
    figures = [report.number(median(rates[side])) for side in SIDES]
    target = f"at least {TARGETS[processes]}"
    return [str(processes), *figures, report.with_spread(ratios), target, verdict]


def measure(build: Path, rounds: int, seconds: float) -> str:
    rows = [["processes", "pagepool", "SQLite", "LMDB", "times as fast", "target", "met"]]
    with ExitStack() as cleanup:
        work = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        driver = work / "pagepool.durable"
        compile_driver(build, "durable.c", driver, "-lsqlite3", "-llmdb")
        output_of(build / "ctl", "start", "-D", work)
        cleanup.callback(output_of, build / "ctl", "stop", "-D", work)
        for side in SIDES:
            output_of(driver, side, work, 0, 0)
        for processes in TARGETS:
            rates: dict[str, list[float]] = {side: [] for side in SIDES}
            for index in range(rounds):
                for side in reversed(SIDES) if index % 2 else SIDES:
                    rates[side].append(float(output_of(driver, side, work, processes, seconds)))
            rows.append(row(processes, rates))
    return report.markdown(rows)


def main(build: Path, docs: Path) -> None:
    smoke = os.environ.get("BENCH_SMOKE") == "1"
    table = measure(build, 1, 0.01) if smoke else measure(build, 9, 0.5)
    print(table)
    if not smoke:
        page = docs / "performance.md"
        page.write_text(report.splice(page.read_text(), table, "commits"))


if __name__ == "__main__":
    run_main(main, __doc__)
