"""Measures pagepool and its peers in turns. docs/performance.md describes the method.

Usage: run.py BUILD_DIRECTORY PEERS_DIRECTORY DOCS_DIRECTORY
"""

import json
import math
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import contenders
import report
from cluster import PAGE_BYTES
from processes import BenchError, output_of, run_main
from report import Outcome, Samples
from rows import Row, groups
from runs import Run, Sizes
from setups import Programs, Setups

SMOKE_SIZES = Sizes(small=64, large=1024, huge=2048, miss_frames=128, table_rows=5000)
COMMAND_ROUNDS = 3


def setting(name: str, default: float, limit: float) -> float:
    try:
        value = float(os.environ.get(name) or default)
    except ValueError:
        value = math.nan
    if not 0 < value <= limit:
        raise BenchError(f"{name} must be a number above 0 and at most {limit}")
    return value


def full_sizes() -> Sizes:
    gigabyte = 2**30 // PAGE_BYTES
    available = int(report.system_fact("meminfo", "MemAvailable").split()[0]) * 1024 // PAGE_BYTES
    # Beside the pool: PostgreSQL's buffers, the file and what a checkpoint writes.
    huge = 10 * gigabyte if available >= 15 * gigabyte else None
    return Sizes(small=1024, large=gigabyte, huge=huge, miss_frames=8192, table_rows=250_000)


def choose(all_groups: dict[str, list[Row]]) -> dict[str, list[Row]]:
    names = os.environ.get("BENCH_ROWS", "").lower().replace(",", " ").split()
    if not set(names) <= set(all_groups):
        raise BenchError(f"BENCH_ROWS takes any of: {', '.join(all_groups)}")
    return {name: rows for name, rows in all_groups.items() if name in names or not names}


def stages(rows: list[Row], sizes: Sizes) -> list[list[Run]]:
    """Each run once, with those of its size. A stage's contenders are all in memory together."""

    def stage(run: Run) -> object:
        setup = run.setup
        if setup.pages == sizes.huge:
            return run
        is_command = run.workload in contenders.COMMANDS
        return is_command, setup.pages, setup.relations, setup.frames is None, setup.direct_io

    found: dict[object, list[Run]] = {}
    for run in dict.fromkeys(run for row in rows for run in row.runs()):
        found.setdefault(stage(run), []).append(run)
    return list(found.values())


def measure(setups: Setups, runs: list[Run], rounds: int, seconds: float) -> Samples:
    print(f"measuring {', '.join(dict.fromkeys(run.workload for run in runs))}", file=sys.stderr)
    if runs[0].workload in contenders.COMMANDS:
        rounds = min(rounds, COMMAND_ROUNDS)
    samples: Samples = {run: [] for run in runs}
    # The first round sets everything up and does not count. A virtual machine's host may supply
    # memory only when it is first touched, which is far slower than anything measured here.
    for index in range(rounds + 1):
        # Nobody always goes first.
        for run in reversed(runs) if index % 2 else runs:
            samples[run].append(contenders.measure(setups, run, seconds))
    return {run: results[1:] for run, results in samples.items()}


def main(build: Path, peers: Path, docs: Path) -> None:
    smoke = os.environ.get("BENCH_SMOKE") == "1"
    rounds = math.ceil(setting("BENCH_ROUNDS", 1 if smoke else 15, 1000))
    seconds = setting("BENCH_SECONDS", 0.002 if smoke else 0.04, 60)
    sizes = SMOKE_SIZES if smoke else full_sizes()
    page = docs / "performance.md"
    # Missing markers should stop the run before it takes minutes.
    report.fill_in(page.read_text(), "", [])

    policies = json.loads(output_of(build / "pagepool", "policies", "--json"))
    all_groups = groups(sizes, [policy["name"] for policy in policies])
    chosen = choose(all_groups)
    rows = [row for group in chosen.values() for row in group]
    samples: Samples = {}
    notes = set() if sizes.huge else {"There was too little memory for the 10 GB rows."}
    for runs in stages(rows, sizes):
        with ExitStack() as cleanup:
            setups = Setups(cleanup, Programs(build, peers), notes)
            samples |= measure(setups, runs, rounds, seconds)

    outcomes = [Outcome(row, samples) for row in rows]
    method = f"Medians of {rounds} rounds, on {report.machine()}."
    method = "\n".join([method, *sorted(notes)])
    print(method, report.table(outcomes), sep="\n\n")
    document, chart = report.fill_in(page.read_text(), method, outcomes), report.chart(outcomes)
    if not smoke and len(chosen) == len(all_groups):
        page.write_text(document)
        page.with_suffix(".svg").write_text(chart)


if __name__ == "__main__":
    run_main(main, __doc__)
