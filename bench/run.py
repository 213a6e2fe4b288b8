"""Measures pagepool and its peers in turns. docs/performance.md describes the method.

Usage: run.py PAGEPOOL PEERS_DIRECTORY DOCS_DIRECTORY
"""

import math
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import report
from cluster import PAGE_BYTES
from contenders import Contenders, Sizes
from processes import BenchError, unwind_on_signals
from report import Outcome, Round
from rows import Row, groups

SMOKE_SIZES = Sizes(small=64, large=1024, huge=2048, miss_frames=128)
# Too slow to repeat.
ONE_ROUND = ("growth",)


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
    return Sizes(small=1024, large=gigabyte, huge=huge, miss_frames=8192)


def choose(all_groups: dict[str, list[Row]]) -> dict[str, list[Row]]:
    names = os.environ.get("BENCH_ROWS", "").lower().replace(",", " ").split()
    if not set(names) <= set(all_groups):
        raise BenchError(f"BENCH_ROWS takes any of: {', '.join(all_groups)}")
    return {name: rows for name, rows in all_groups.items() if name in names or not names}


def measure(contenders: Contenders, chosen: dict[str, list[Row]], rounds: int) -> list[Outcome]:
    results: dict[str, list[Round]] = {name: [] for name in chosen}
    for index in range(rounds):
        for name, rows in chosen.items():
            if name in ONE_ROUND and index < rounds - 1:
                continue
            print(f"round {index + 1} of {rounds}: {name}", file=sys.stderr)
            runs = list(dict.fromkeys(run for row in rows for run in row.runs()))
            # Nobody always goes first.
            order = reversed(runs) if index % 2 else runs
            if name in ONE_ROUND:
                # A virtual machine's host may supply memory only when it is first touched, which
                # is far slower than anything measured here. So the largest start goes once unseen.
                contenders.measure(max(runs, key=lambda run: run.pages))
            results[name].append({run: contenders.measure(run) for run in order})
    return [Outcome(row, results[name]) for name, rows in chosen.items() for row in rows]


def main(pagepool: Path, peers: Path, docs: Path) -> None:
    smoke = os.environ.get("BENCH_SMOKE") == "1"
    rounds = math.ceil(setting("BENCH_ROUNDS", 1 if smoke else 3, 1000))
    seconds = setting("BENCH_SECONDS", 0.02 if smoke else 0.5, 60)
    sizes = SMOKE_SIZES if smoke else full_sizes()
    page = docs / "performance.md"
    # Missing markers should stop the run before it takes minutes.
    report.splice(page.read_text(), "")

    with ExitStack() as cleanup:
        contenders = Contenders(cleanup, pagepool, peers, sizes, seconds)
        all_groups = groups(sizes, contenders.policies())
        chosen = choose(all_groups)
        outcomes = measure(contenders, chosen, rounds)

    if sizes.huge is None:
        contenders.notes.add("There was too little memory for the 10 GB rows.")
    method = f"Median (least to greatest) of {rounds} x {seconds:g} s, on {report.machine()}."
    text = "\n".join([method, *sorted(contenders.notes), "", report.table(outcomes)])
    print(text)
    document, chart = report.splice(page.read_text(), text), report.chart(outcomes)
    if not smoke and len(chosen) == len(all_groups):
        page.write_text(document)
        page.with_suffix(".svg").write_text(chart)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    unwind_on_signals()
    try:
        main(*(Path(argument).resolve() for argument in sys.argv[1:]))
    except (BenchError, OSError) as error:
        sys.exit(f"error: {error}")
