"""Measures `pagepool.Cache` beside py-lmdb, diskcache, Redis and memcached, from Python.

Usage: caches.py DOCS_DIRECTORY
"""

import os
import random
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import diskcache
import lmdb
import pymemcache
import redis

import pagepool
import report
from processes import BenchError, run_main, running

SIZES = {"100 B": 100, "4 kB": 4000, "100 kB": 100_000, "5 MB": 5_000_000}
CAPACITY_MB, DATA_BYTES, MOST_KEYS = 256, 50_000_000, 1000
# How many times py-lmdb's time a hit may take. It is to beat the others at every size.
LMDB_TARGETS = {"100 B": 1.3, "4 kB": 1.3, "100 kB": 1.3}


@dataclass(frozen=True)
class Side:
    get: Callable[[bytes], object]
    set: Callable[[bytes, bytes], object]


def serve(cleanup: ExitStack, socket: Path, *command: object) -> str:
    server = cleanup.enter_context(running(command, signal.SIGKILL))
    while not socket.exists():
        if server.poll() is not None:
            raise BenchError(f"{command[0]} did not start")
        time.sleep(0.01)
    return str(socket)


def with_lmdb(environment: Any) -> Side:
    # A transaction for each call, or it would never see what other processes store.
    def get(key: bytes) -> object:
        with environment.begin() as transaction:
            return transaction.get(key)

    def put(key: bytes, value: bytes) -> None:
        with environment.begin(write=True) as transaction:
            transaction.put(key, value)

    return Side(get, put)


def sides(cleanup: ExitStack) -> dict[str, Side]:
    work = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    daemon = pagepool.start(shared_buffers=f"{CAPACITY_MB}MB", buffer_pool_algorithm="adaptive")
    ours = pagepool.Cache("bench", data_dir=cleanup.enter_context(daemon).data_dir)
    mapped = cleanup.enter_context(lmdb.open(str(work / "lmdb"), map_size=1 << 32, sync=False))
    on_disk = cleanup.enter_context(diskcache.Cache(work / "diskcache"))
    socket = work / "redis"
    flags = "--port", 0, "--save", "", "--logfile", os.devnull, "--unixsocket", socket
    remote = redis.Redis(unix_socket_path=serve(cleanup, socket, "redis-server", *flags))
    socket = work / "memcached"
    limits = "-u", "root", "-m", 4 * CAPACITY_MB, "-I", "8m", "-s", socket
    slabs = pymemcache.Client(serve(cleanup, socket, "memcached", *limits), default_noreply=False)
    return {
        "pagepool": Side(ours.get, ours.set),
        "py-lmdb": with_lmdb(mapped),
        "diskcache": Side(on_disk.get, on_disk.set),
        "Redis": Side(remote.get, remote.set),
        "memcached": Side(slabs.get, slabs.set),
    }


def microseconds(side: Side, keys: list[bytes], value: bytes | None, seconds: float) -> float:
    """For each `set` of `value`, or without one for each `get`."""
    get, put, calls, spent = side.get, side.set, 0, 0.0
    while spent < seconds:
        chosen, started = random.choices(keys, k=len(keys) // 10 + 1), time.perf_counter()
        if value is not None:
            for key in chosen:
                put(key, value)
        else:
            for key in chosen:
                if get(key) is None:
                    raise BenchError("a value that was stored is missing")
        calls, spent = calls + len(chosen), spent + time.perf_counter() - started
    return spent / calls * 1e6


def row(work: str, size: str, times: dict[str, list[float]]) -> list[str]:
    pairs = zip(times["pagepool"], times["py-lmdb"], strict=True)
    ratios = [ours / theirs for ours, theirs in pairs]
    medians = {name: median(samples) for name, samples in times.items()}
    is_met = median(ratios) <= LMDB_TARGETS.get(size, float("inf")) and all(
        medians["pagepool"] < medians[name] for name in ("diskcache", "Redis", "memcached")
    )
    verdict = "" if work == "set" else "yes" if is_met else "**no**"
    return [work, size, *map(report.number, medians.values()), report.with_spread(ratios), verdict]


def measure(rounds: int, seconds: float, data_bytes: int) -> str:
    rows = []
    with ExitStack() as cleanup:
        contenders = sides(cleanup)
        for size, length in SIZES.items():
            value, count = os.urandom(length), min(MOST_KEYS, max(data_bytes // length, 1))
            keys = [b"%d:%d" % (length, number) for number in range(count)]
            for side in contenders.values():
                for key in keys:
                    side.set(key, value)
            for work, stored in (("hit", None), ("set", value)):
                times: dict[str, list[float]] = {name: [] for name in contenders}
                for index in range(rounds):
                    for name in reversed(times) if index % 2 else times:
                        # The first slice wins the processor's caches back.
                        microseconds(contenders[name], keys, stored, seconds / 2)
                        times[name].append(microseconds(contenders[name], keys, stored, seconds))
                rows.append(row(work, size, times))
    heading = ["µs for a", "of", *contenders, "times py-lmdb's", "met"]
    return report.markdown([heading, *sorted(rows, key=lambda cells: cells[0])])


def main(docs: Path) -> None:
    smoke = os.environ.get("BENCH_SMOKE") == "1"
    table = measure(1, 0.001, 10_000) if smoke else measure(15, 0.04, DATA_BYTES)
    print(table)
    if not smoke:
        page = docs / "performance.md"
        page.write_text(report.splice(page.read_text(), table, "cache"))


if __name__ == "__main__":
    run_main(main, __doc__)
