"""Closing a connection through the pool costs the process none of its POSIX locks."""

import fcntl
import sqlite3
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from databases import connect, filled, value
from support import drop_privileges

SUM = "SELECT sum(n) FROM t"
# A byte that means nothing to SQLite.
BYTE = 7


def is_locked(file):
    request = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, BYTE, 1, 0)
    return struct.unpack_from("h", fcntl.fcntl(file, fcntl.F_OFD_GETLK, request)) != (
        fcntl.F_UNLCK,
    )


def descriptors(name):
    links = Path("/proc/self/fd").iterdir()
    return sum(link.resolve() == Path(name).resolve() for link in links)


def read(query=""):
    with closing(connect(query=query)) as ours:
        return value(ours, SUM)


@pytest.mark.parametrize("name", ["app.db", "app.db-shm"])
@pytest.mark.parametrize("query", ["", "&mode=ro", "&readonly_shm=1", "&pool=missing"])
def test_a_lock_outlasts_connections_and_failed_opens(start, name, query):
    start()
    with closing(filled("wal")) as keeper, Path(name).open("r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 1, BYTE)
        counts = set()
        for _ in range(3):
            with suppress(sqlite3.OperationalError):
                read(query)
            counts.add(descriptors(name))
        keeper.close()
        assert is_locked(file) and len(counts) == 1
    assert read() == 200 and descriptors(name) == 0


def test_a_lock_outlasts_a_connection_that_may_not_write(start, children):
    start()
    filled("delete").close()
    Path("app.db").chmod(0o444)

    def reader(parent):
        drop_privileges()
        with Path("app.db").open("rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH, 1, BYTE)
            parent.send((read(), read(), is_locked(file), descriptors("app.db")))

    assert children.fork(reader).receive() == (200, 200, True, 2)


def test_a_lock_that_is_taken_during_a_close_holds(start):
    start()
    filled("delete").close()
    is_over = threading.Event()

    def churn():
        try:
            for _ in range(3000):
                connect().close()
        finally:
            is_over.set()

    # The other database keeps the process attached, which makes the opens quick.
    with closing(connect("other.db")), Path("app.db").open("r+b") as file:
        with ThreadPoolExecutor() as threads:
            churning = threads.submit(churn)
            while not is_over.is_set():
                with suppress(BlockingIOError):
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, BYTE)
                    assert all(is_locked(file) for _ in range(3))
                    fcntl.lockf(file, fcntl.LOCK_UN, 1, BYTE)
        churning.result()


def test_a_reader_waits_briefly_for_the_lock_of_a_close(start):
    start()
    filled("delete").close()
    with Path("app.db").open("r+b") as file:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0))
        ours, began = connect(), time.monotonic()
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            value(ours, SUM)
        assert 0.02 <= time.monotonic() - began < 5
    assert value(ours, SUM) == 200
