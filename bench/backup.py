"""Measures what a backup costs the processes that write meanwhile.

Usage: backup.py BUILD_DIRECTORY DOCS_DIRECTORY
"""

import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import report
from commits import compile_driver
from processes import output_of, run_main

PAGE = 8192
BANKS = {"north": "--logged", "south": "--checksums"}
LEAST_SHARE = 0.5


def row(commits: str, rounds: list[list[float]]) -> list[str]:
    shares = [during / max(alone, 1) for alone, during, _ in rounds]
    medians = [report.number(median(column)) for column in zip(*rounds, strict=True)]
    verdict = "yes" if median(shares) >= LEAST_SHARE else "**no**"
    return [commits, *medians, report.with_spread(shares), f"at least {LEAST_SHARE}", verdict]


def measure(build: Path, pages: int, rounds: int, seconds: float) -> str:
    rows = [["commits", "alone", "during a backup", "its seconds", "share kept", "target", "met"]]
    with ExitStack() as cleanup:
        work = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        data, copy, driver, ctl = work / "data", work / "copy", work / "transfers", build / "ctl"
        compile_driver(build, "transfers.c", driver)
        output_of(ctl, "start", "-D", data, "-B", 3 * pages, "-c", "shared_memory_type=memfd")
        cleanup.callback(output_of, ctl, "stop", "-D", data)
        (work / "balances").write_bytes(os.urandom(pages * PAGE))
        for name, logging in BANKS.items():
            with (work / "balances").open("rb") as balances:
                put = build / "pagepool", "put", "-D", data, name, logging
                output_of(*put, stdin=balances, is_silent=True)
        backup = ctl, "backup", "-D", data, copy

        def play(commits: str) -> list[float]:
            figures = output_of(driver, data, pages, commits, seconds, *backup)
            shutil.rmtree(copy)
            return list(map(float, figures.split()))

        for commits in ("plain", "durable"):
            rows.append(row(commits, [play(commits) for _ in range(rounds)]))
    return report.markdown(rows)


def main(build: Path, docs: Path) -> None:
    smoke = os.environ.get("BENCH_SMOKE") == "1"
    table = measure(build, 64, 1, 0.01) if smoke else measure(build, 32768, 9, 2)
    print(table)
    if not smoke:
        page = docs / "performance.md"
        page.write_text(report.splice(page.read_text(), table, "backup"))


if __name__ == "__main__":
    run_main(main, __doc__)
