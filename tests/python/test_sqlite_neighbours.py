"""A SQLite process that is suspended or idle holds nobody up."""

import mmap
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import pagepool
from databases import connect, filled, value
from support import DEADLINE, ROOT, clients, ctl, pool, wait_until

SUM = "SELECT sum(n) FROM t"
# Far more than a statement takes, and far less than the daemon's `lock_timeout`.
NOTICEABLE = 5

# Each line of input has it read one snapshot again and again, until its trap has sprung.
READER = f"""
import sys
from pathlib import Path
from databases import connect, value
db = connect()
db.executescript("PRAGMA cache_size=1; PRAGMA mmap_size=" + sys.argv[1])
for _ in sys.stdin:
    db.execute("BEGIN")
    sums = set()
    while not sums or Path("plan").read_bytes()[0]:
        sums.add(value(db, "{SUM}"))
    db.execute("COMMIT")
    print(*sums, value(db, "{SUM}"), flush=True)
"""
# Crash points at which a reader holds a lock, a claim, a ticket or a latch.
POINTS = [
    "Claimed",
    "PolicyChoseVictim",
    "VictimInvalidated",
    "TableUnlinked",
    "TableTagged",
    "TableLinked",
    "PageValidated",
    "ClaimReleased",
    "EntryPublished",
]
TRAPS = [(point, 3) for point in POINTS] + [("LockTaken", skip) for skip in range(8)]


def number_of(point):
    source = (ROOT / "shmem-layout/src/crash.rs").read_text()
    return re.search(r"^points! \{(.*?)\}", source, re.M | re.S)[1].split().index(point)


@contextmanager
def suspendable_reader(mmap_size=0):
    """Gives a way to keep a reader suspended at a crash point, and then to get its sums."""
    Path("plan").write_bytes(bytes(4096))
    with Path("plan").open("r+b") as file:
        trap = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")
    environment = os.environ | {"PAGEPOOL_FAULTS": "plan", "PYTHONPATH": str(Path(__file__).parent)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    command = [sys.executable, "-c", READER, str(mmap_size)]

    @contextmanager
    def suspended_at(point, skip):
        # The words of a trap, as `engine/src/sys/faults/plan.rs` has them. The first arms it.
        trap[2], trap[3], trap[0] = skip, signal.SIGSTOP, number_of(point) + 1
        reader.stdin.write(b"\n")
        wait_until(lambda: os.waitid(os.P_PID, reader.pid, os.WSTOPPED | os.WNOHANG))
        sums = []
        yield sums
        reader.send_signal(signal.SIGCONT)
        sums += map(int, reader.stdout.readline().split())

    with subprocess.Popen(command, env=environment, **pipes) as reader:
        try:
            yield suspended_at
        finally:
            reader.kill()


def promptly(connection, statement):
    began = time.monotonic()
    rows = connection.execute(statement).fetchall()
    assert time.monotonic() - began < NOTICEABLE, statement
    return rows


@pytest.mark.parametrize(("policy", "mmap_size"), [("clock", 0), ("lru", 9**9)])
def test_a_suspended_reader_delays_nobody_and_leaves_no_stale_page(start, policy, mmap_size):
    start(shared_buffers="256kB", buffer_pool_algorithm=policy, lock_timeout=f"{2 * NOTICEABLE}s")
    keeper, total = filled("wal", rows=600), 600
    with suspendable_reader(mmap_size) as suspended_at:
        for point, skip in TRAPS:
            # For the checkpoint to write while the reader is suspended.
            keeper.execute("UPDATE t SET n = n + 1 WHERE rowid % 20 = 0")
            with suspended_at(point, skip) as sums, closing(connect()) as ours:
                ours.executescript("PRAGMA cache_size=1; PRAGMA synchronous=OFF")
                assert promptly(ours, SUM) == [(total + 30,)]
                promptly(keeper, "PRAGMA wal_checkpoint(PASSIVE)")
                promptly(ours, "UPDATE t SET n = n + 1 WHERE rowid % 30 = 0")
                assert promptly(ours, SUM) == promptly(keeper, SUM) == [(total + 50,)]
            assert sums == [total + 30, total + 50]
            total += 50
            assert value(keeper, "PRAGMA wal_checkpoint(TRUNCATE)") == 0
            assert value(keeper, SUM) == total
    ctl("check")


def test_a_page_that_a_suspended_reader_has_loaded_is_not_served_after_a_checkpoint(start):
    start(shared_buffers="2MB")
    ours = filled("wal")
    # A frame has two of SQLite's pages, so the reader loads the old bytes of one with the other.
    ours.execute("UPDATE t SET n = 2 WHERE rowid % 8 = 0")
    # This empties the cache, once the change is old enough for the file to be trusted again.
    Path("app.db").touch()
    wait_until(lambda: time.time() - Path("app.db").stat().st_ctime > 0.1)
    with suspendable_reader() as suspended_at:
        with suspended_at("PageValidated", 5) as sums:
            ((_, logged, written),) = promptly(ours, "PRAGMA wal_checkpoint(PASSIVE)")
            assert logged == written > 0
        assert sums == [225, 225]
    assert value(ours, "PRAGMA wal_checkpoint(TRUNCATE)") == 0
    assert value(ours, SUM) == value(connect(), SUM) == 225


def test_hits_do_not_wait_again_and_again_for_one_suspended_reader(start):
    # The policy hears of every 128 hits under its lock, which the reader has.
    start(shared_buffers="2MB", buffer_pool_algorithm="lru")
    ours = filled("wal")
    with suspendable_reader() as suspended_at:
        wait_until(lambda: value(ours, SUM) and pool()["hits"] > 1000)
        with suspended_at("LockTaken", 10):
            before, began = pool(), time.monotonic()
            for _ in range(2000):
                assert value(ours, SUM) == 200
            assert time.monotonic() - began < NOTICEABLE
            assert pool()["hits"] > before["hits"] + 50_000


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_an_idle_process_gives_its_slot_back_and_keeps_its_pages(start, mode):
    start(max_backends=1)
    ours = filled(mode)
    ours.execute("BEGIN")
    wait_until(lambda: value(ours, SUM) == 200 and pool()["hits"] > 100)
    wait_until(lambda: not clients())
    before = pool()
    assert value(ours, SUM) == 200
    assert pool()["hits"] > before["hits"] and pool()["reads"] == before["reads"]


@pytest.mark.parametrize("is_busy", [False, True])
def test_a_client_gets_the_slot_of_a_sqlite_process(start, children, is_busy):
    start(max_backends=1)

    def work(parent):
        ours = filled("wal")
        parent.send("open")
        while not parent.poll(0 if is_busy else DEADLINE):
            assert value(ours, SUM) == 200
        parent.send(value(ours, SUM))

    child = children.fork(work)
    child.receive()
    # Less than it takes for a slot to count as idle.
    with pagepool.connect(lock_timeout=NOTICEABLE if is_busy else 0.3) as backend:
        backend.open("pages", create=True)
        child.pipe.send("read")
        assert child.receive() == 200
