"""SQLite on a throwaway pool."""

import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pagepool


def load_vfs(build: Path) -> None:
    with closing(sqlite3.connect(":memory:")) as loader:
        loader.enable_load_extension(True)
        loader.load_extension(str(build / "libpagepool_sqlite"))


def start(policy: str, frames: int, page_bytes: int) -> pagepool.Daemon:
    return pagepool.start(
        buffer_pool_algorithm=policy,
        shared_buffers=frames * page_bytes,
        page_size=page_bytes,
        max_backends=8,
        max_relations=8,
    )


def connect(database: Path, daemon: pagepool.Daemon) -> sqlite3.Connection:
    """With SQLite's private cache at its minimum: the pages that a statement is using."""
    uri = f"file:{quote(str(database))}?vfs=pagepool&data_dir={quote(str(daemon.data_dir))}"
    connection = sqlite3.connect(uri, uri=True, isolation_level=None)
    connection.execute("PRAGMA cache_size=0")
    return connection


class HitMeter:
    def __init__(self, backend: pagepool.Backend) -> None:
        self.backend, self.hits, self.reads = backend, 0, 0
        self.percent()

    def percent(self) -> float:
        """The hit rate since the last call."""
        pool = self.backend.stats()["pools"][0]
        hits, reads = pool["hits"] - self.hits, pool["reads"] - self.reads
        self.hits, self.reads = pool["hits"], pool["reads"]
        return 100 * hits / max(1, hits + reads)
