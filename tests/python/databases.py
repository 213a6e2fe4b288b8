"""Opening SQLite databases through our VFS and through its own."""

import sqlite3
from contextlib import closing

from support import BUILD

LIBRARY = str(BUILD / "libpagepool_sqlite")

with closing(sqlite3.connect(":memory:")) as loader:
    loader.enable_load_extension(True)
    loader.load_extension(LIBRARY)


def connect(name="app.db", query="", vfs="pagepool", timeout=0):
    uri = f"file:{name}?vfs={vfs}{query}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, timeout=timeout)


def plain(name="app.db"):
    return connect(name, vfs="unix")


def value(connection, query):
    return connection.execute(query).fetchall()[0][0]


def filled(mode, connection=None, rows=200):
    """A connection with next to no cache of its own, to a table of 1 kB rows whose n is 1."""
    connection = connection or connect()
    connection.executescript(f"""
        PRAGMA journal_mode={mode}; PRAGMA synchronous=OFF; PRAGMA cache_size=1;
        CREATE TABLE t(n, filler);
        WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < {rows})
        INSERT INTO t SELECT 1, zeroblob(1000) FROM r;
        PRAGMA wal_checkpoint(TRUNCATE);
    """)
    return connection
