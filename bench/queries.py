"""Timed SQL: lru against clock, and the pool against SQLite's own caches."""

import multiprocessing
import os
import random
import sqlite3
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import pagepool
import sql
from processes import pss_megabytes

PAGE_BYTES, FRAMES, PROCESSES = 4096, 256, 4
RANGE_ROWS = 500
QUERIES = {
    "point": "SELECT length(filler) FROM t WHERE id = ?1",
    "range": f"SELECT sum(n) FROM t WHERE id BETWEEN ?1 AND ?1 + {RANGE_ROWS - 1}",
}


@dataclass(frozen=True)
class Timing:
    milliseconds: float
    hit_percent: float


# By the kind of query and the rows, then by the policy.
Timings = dict[tuple[str, int], dict[str, list[Timing]]]


def table(work: Path, rows: int) -> Path:
    """A database in WAL mode with rows of 200 bytes."""
    database = work / f"{rows}.db"
    if not database.exists():
        with closing(sqlite3.connect(database)) as connection:
            connection.executescript(f"""
                PRAGMA page_size={PAGE_BYTES};
                CREATE TABLE t(id INTEGER PRIMARY KEY, n, filler);
                WITH RECURSIVE r(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM r LIMIT {rows})
                INSERT INTO t SELECT i, i % 97, randomblob(190) FROM r;
                PRAGMA journal_mode=WAL;
            """)
    return database


def time_queries(database: Path, policy: str, query: str, keys: list[int]) -> Timing:
    with (
        sql.start(policy, FRAMES, PAGE_BYTES) as daemon,
        daemon.connect() as backend,
        closing(sql.connect(database, daemon)) as connection,
    ):
        meter, started = sql.HitMeter(backend), time.perf_counter()
        for key in keys:
            connection.execute(query, (key,)).fetchall()
        return Timing(1000 * (time.perf_counter() - started), meter.percent())


def lru_against_clock(work: Path, smoke: bool) -> Timings:
    timings: Timings = {}
    for kind, count in (("point", 20_000), ("range", 2_000)):
        for rows in (10_000, 100_000):
            runs = timings[kind, rows] = {"lru": [], "clock": []}
            for run in range(2 if smoke else 8):
                keys = random.Random(run).choices(range(rows - RANGE_ROWS), k=9 if smoke else count)
                # Nobody always goes first.
                for policy in sorted(runs, reverse=bool(run % 2)):
                    timing = time_queries(table(work, rows), policy, QUERIES[kind], keys)
                    runs[policy].append(timing)
    return timings


@dataclass(frozen=True)
class Contest:
    database: Path
    rows: int
    cache_bytes: int
    seconds: float


def query_points(
    parent: Connection, contest: Contest, seed: int, daemon: pagepool.Daemon | None
) -> None:
    if daemon:
        connection = sql.connect(contest.database, daemon)
    else:
        connection = sqlite3.connect(contest.database, isolation_level=None)
        connection.execute(f"PRAGMA cache_size={contest.cache_bytes // PROCESSES // PAGE_BYTES}")
    choices = random.Random(seed)
    # The first round fills the caches.
    for _ in range(2):
        parent.recv()
        queries, started = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - started) < contest.seconds:
            for key in choices.choices(range(contest.rows), k=200):
                connection.execute(QUERIES["point"], (key,)).fetchall()
            queries += 200
        parent.send(queries / elapsed)
    parent.recv()


def rate_and_memory(contest: Contest, uses_pool: bool) -> tuple[float, float]:
    """Queries a second and megabytes, of all processes together."""
    forking = multiprocessing.get_context("fork")
    with ExitStack() as cleanup:
        daemon, pipes, before = None, [], pss_megabytes(os.getpid())
        if uses_pool:
            frames = contest.cache_bytes // PAGE_BYTES
            daemon = cleanup.enter_context(sql.start("yaclock", frames, PAGE_BYTES))
        for seed in range(PROCESSES):
            ours, theirs = forking.Pipe()
            worker = forking.Process(target=query_points, args=(theirs, contest, seed, daemon))
            worker.start()
            theirs.close()
            cleanup.callback(worker.join)
            cleanup.callback(worker.kill)
            pipes.append(ours)
        for _ in range(2):
            for pipe in pipes:
                pipe.send(None)
            rate = sum(pipe.recv() for pipe in pipes)
        return rate, pss_megabytes(os.getpid()) - before
