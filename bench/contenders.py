"""Runs one contender for one slice, and checks that it did the work that was asked."""

import json
import math
from pathlib import Path

from drivers import Result
from processes import BenchError, output_of
from runs import FIO, SQLITE, SQLITE_ON_POOL, Run
from setups import Setups

# These start a daemon of their own and take seconds, so they are repeated less often.
COMMANDS = ("start", "tpcb")
# A disk needs longer slices to reach its pace.
DISK_SLICE = 5
# Two processes do not start in the same instant.
LONG_SLICE = 3
FIO_JOBS = {
    "prefetch": ("read", "--rw=randread", "--bs=8k"),
    "scan": ("read", "--rw=read", "--bs=256k"),
    "checkpoint": ("write", "--rw=randwrite", "--bs=8k", "--end_fsync=1"),
}


def measure(setups: Setups, run: Run, seconds: float) -> Result:
    setup = run.setup
    seconds *= DISK_SLICE if setup.direct_io else 1
    if run.workload in COMMANDS:
        return command(setups, run, seconds)
    if setup.contender == FIO:
        return fio(setups, run, seconds)
    driver = setups.driver(setup)
    if setup.frames and not setup.direct_io:
        keep_cached(setups.file(setup))
    if run.is_long:
        seconds *= LONG_SLICE
    if run.beside:
        neighbour = setups.driver(setup, process=1)
        neighbour.begin(run.beside, seconds)
    result = driver.measure(run.workload, seconds)
    if run.beside:
        result["neighbour_ns_per_op"] = neighbour.result()["ns_per_op"]

    if setup.frames is None and result["hit_ratio"] != 1:
        raise BenchError(f"{run} did not hit every time: {result}")
    if run.workload == "miss":
        if result["hit_ratio"] > 0.5:
            raise BenchError(f"{run} hit more often than its pool allows: {result}")
        result["ns_per_op"] /= 1 - result["hit_ratio"]
    if not result.get("huge_pages", True) and setup.contender not in (SQLITE, SQLITE_ON_POOL):
        setups.notes.add(f"{setup.contender} did not always get huge pages.")
    return result


def keep_cached(path: Path) -> None:
    """Some kernels drop a file's pages when they have been idle for a few seconds."""
    with path.open("rb", buffering=0) as file:
        room = bytearray(1 << 20)
        while file.readinto(room):
            pass


def command(setups: Setups, run: Run, seconds: float) -> Result:
    flags = {
        "start": ("--pages", run.setup.pages),
        "tpcb": ("-s", 4, "-c", run.clients, "-T", math.ceil(40 * seconds)),
    }
    program = setups.programs.build / "pagepool"
    result: Result = json.loads(
        output_of(program, "bench", run.workload, *flags[run.workload], "--json")
    )
    return result


def fio(setups: Setups, run: Run, seconds: float) -> Result:
    """Nanoseconds for each 8 kB. A checkpoint has as many pages as the driver of ours dirties."""
    direction, *flags = FIO_JOBS[run.workload]
    if run.workload == "checkpoint":
        flags.append(f"--number_ios={min(4096, (run.setup.frames or 0) // 2)}")
    else:
        flags += ["--time_based", f"--runtime={math.ceil(1000 * seconds)}ms"]
    flags += ["--ioengine=libaio", "--direct=1", "--iodepth=32", "--norandommap", "--randrepeat=0"]
    file = setups.file(run.setup)
    job = ("--name=job", f"--filename={file.name}", "--output-format=json")
    figures = json.loads(output_of("fio", *job, *flags, cwd=file.parent))["jobs"][0][direction]
    return {"ns_per_op": 1e6 * max(figures["runtime"], 1) * 8192 / figures["io_bytes"]}
