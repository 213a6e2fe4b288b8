"""SQLite's readers take the WAL's locks in shared memory, and pages without a copy."""

import os
import resource
import sys
import time

import pytest

from databases import LIBRARY, connect, filled, value
from support import DEADLINE, ctl, pool, run

SUM = "SELECT sum(n) FROM t"


def is_blocked(connection):
    """Whether a reader keeps a checkpoint from emptying the log."""
    return value(connection, "PRAGMA wal_checkpoint(TRUNCATE)") == 1


def reading(query=""):
    reader = connect(query=query)
    reader.executescript("PRAGMA cache_size=1; BEGIN; SELECT n FROM t LIMIT 1")
    return reader


@pytest.mark.parametrize("query", ["", "&readonly_shm=1"])
@pytest.mark.parametrize("log_is_empty", [True, False])
def test_a_reader_keeps_its_snapshot_until_it_is_killed(start, children, query, log_is_empty):
    start()
    writer = filled("wal")
    if not log_is_empty:
        writer.execute("UPDATE t SET filler = zeroblob(999) WHERE rowid = 1")

    def read(parent):
        reader = reading(query)
        while parent.send(value(reader, SUM)) or parent.poll(DEADLINE):
            parent.recv()

    child = children.fork(read)
    assert child.receive() == 200
    writer.execute("UPDATE t SET n = 2")
    assert is_blocked(writer)
    child.pipe.send("again")
    assert child.receive() == 200
    child.kill()
    assert not is_blocked(writer)


def test_a_forked_child_neither_ends_nor_prolongs_its_parents_reading(start, children):
    start()
    writer = filled("wal")

    def read(parent):
        reader = reading()
        if os.fork() == 0:
            reader.close()
            parent.send("closed")
            parent.poll(DEADLINE)
            os._exit(0)
        time.sleep(DEADLINE)

    child = children.fork(read)
    try:
        assert child.receive() == "closed"
        writer.execute("UPDATE t SET n = 2")
        assert is_blocked(writer)
        child.kill()
        assert not is_blocked(writer)
    finally:
        child.pipe.send("end")


def test_readers_beyond_the_board_are_respected_too(start):
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    start()
    writer = filled("wal")
    *others, last = [reading() for _ in range(520)]
    for reader in others:
        reader.close()
    writer.execute("UPDATE t SET n = 2")
    assert is_blocked(writer) and value(last, SUM) == 200
    last.rollback()
    assert not is_blocked(writer)


def test_a_reader_sees_a_checkpoint_that_the_pool_was_not_told_of(start, children):
    start(max_backends=1)
    reader = filled("wal")

    def write(parent):
        # The reader's process has the only slot.
        writer = connect(timeout=DEADLINE)
        writer.execute("PRAGMA synchronous=OFF")
        while parent.recv():
            writer.executescript("UPDATE t SET n = n + 1; PRAGMA wal_checkpoint(TRUNCATE)")
            parent.send("written")

    child = children.fork(write)
    for n in range(1, 20):
        # Long enough for the pool to take the file as settled, and to be trusted up to the write.
        deadline = time.monotonic() + 0.03
        while time.monotonic() < deadline:
            assert value(reader, "SELECT n FROM t WHERE rowid = 100") == n
        child.pipe.send(True)
        child.receive()
    assert pool()["hits"] > 0


def test_point_queries_make_next_to_no_system_calls(start, tmp_path):
    start()
    filled("wal").close()
    program = f"""
import sqlite3
loader = sqlite3.connect(":memory:")
loader.enable_load_extension(True)
loader.load_extension({LIBRARY!r})
db = sqlite3.connect("file:app.db?vfs=pagepool", uri=True)
db.execute("PRAGMA mmap_size=10000000")
for row in range(5000):
    db.execute("SELECT n FROM t WHERE rowid = ?", [1 + row % 200]).fetchall()
"""
    run("strace", "-o", "calls", "-e", "trace=fcntl", sys.executable, "-c", program)
    assert len((tmp_path / "calls").read_text().splitlines()) < 500


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_with_mmap_size_a_cursor_latches_frames_until_it_ends(start, mode):
    start(shared_buffers="2MB")
    ours = filled(mode)
    ours.executescript("PRAGMA mmap_size=10000000; PRAGMA shrink_memory")

    def pinned():
        return "held" in ctl(
            "sql", "SELECT 'held' AS x FROM pg_buffercache WHERE pinning_backends > 0"
        )

    rows = ours.execute("SELECT n FROM t")
    assert rows.fetchone() == (1,) and pinned()
    assert len(rows.fetchall()) == 199 and not pinned()


def test_a_fetched_page_outlasts_the_daemon(service):
    service()
    ours = filled("wal")
    ours.executescript("PRAGMA mmap_size=10000000; PRAGMA shrink_memory")
    rows = ours.execute("SELECT n, length(filler) FROM t")
    assert rows.fetchone() == (1, 1000)
    ctl("restart")
    assert rows.fetchall() == [(1, 1000)] * 199
