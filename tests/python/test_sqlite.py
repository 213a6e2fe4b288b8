"""The SQLite VFS gives what SQLite's own does, through the pool."""

import os
import random
import resource
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

import pagepool
from databases import LIBRARY, connect, filled, plain, value
from support import DEADLINE, ctl, drop_privileges, pool, run, wait_until

both_modes = pytest.mark.parametrize("mode", ["delete", "wal"])
SUM = "SELECT sum(n) FROM t"


def is_locked():
    return pytest.raises(sqlite3.OperationalError, match="locked")


def let_it_age():
    """Until a later change to the database could not get the same time."""
    wait_until(lambda: time.time() - Path("app.db").stat().st_ctime > 0.1)


def random_statement(choices):
    key, size = choices.randrange(400), choices.choice([0, 30, 900, 5000, 70_000])
    text = f"printf('%.{size}c', char({choices.randrange(97, 123)}))"
    weighted = {
        f"INSERT OR REPLACE INTO t VALUES ({key}, {key % 17}, {text})": 12,
        f"UPDATE t SET g = g + 1, v = substr(v, 9) WHERE k BETWEEN {key} AND {key + 30}": 4,
        f"DELETE FROM t WHERE k BETWEEN {key} AND {key + 8}": 3,
        f"SELECT * FROM t WHERE g = {key % 17} ORDER BY k": 5,
        "SELECT count(*), sum(g), sum(length(v)), max(v) FROM t": 3,
        "PRAGMA incremental_vacuum(20)": 1,
        "PRAGMA wal_checkpoint(RESTART)": 1,
        "VACUUM": 0.3,
    } | dict.fromkeys(["BEGIN", "COMMIT", "COMMIT ", "ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s"], 1)
    return choices.choices(list(weighted), list(weighted.values()))[0]


def outcome(connection, statement):
    try:
        return connection.execute(statement).fetchall()
    except sqlite3.OperationalError as error:
        return error.sqlite_errorname


@pytest.mark.parametrize("mode", ["delete", "truncate", "persist", "memory", "wal"])
@pytest.mark.parametrize(
    ("page_size", "mmap_size"), [(512, 0), (4096, 0), (4096, 9**9), (65536, 9**9)]
)
def test_a_random_workload_gives_the_same_rows(start, mode, page_size, mmap_size):
    start(shared_buffers="256kB")
    choices = random.Random(f"{mode}{page_size}")
    sides = [(connect(), plain("plain.db")) for _ in range(2)]
    for connection in (*sides[0], *sides[1]):
        connection.executescript(f"""
            PRAGMA page_size={page_size}; PRAGMA auto_vacuum=incremental;
            PRAGMA journal_mode={mode}; PRAGMA synchronous=OFF; PRAGMA cache_size=2;
            PRAGMA wal_autocheckpoint=20; PRAGMA mmap_size={mmap_size};
            CREATE TABLE IF NOT EXISTS t(k INTEGER PRIMARY KEY, g, v);
            CREATE INDEX IF NOT EXISTS by_g ON t(g);
        """)
    for _ in range(500):
        # Mostly the one that is in a transaction, or the other would only ever be locked out.
        side = max(sides, key=lambda side: side[0].in_transaction * 0.7 + choices.random())
        statement = random_statement(choices)
        assert outcome(side[0], statement) == outcome(side[1], statement), statement
    for connection in (*sides[0], *sides[1]):
        connection.close()
    assert pool()["hits"] > 500 and pool()["evictions"] > 0
    assert value(plain(), "PRAGMA integrity_check") == "ok"
    assert list(plain().iterdump()) == list(plain("plain.db").iterdump())


@both_modes
@pytest.mark.parametrize("level", ["OFF", "NORMAL", "FULL", "EXTRA"])
def test_the_shell_syncs_the_same_files_as_without_us(start, tmp_path, mode, level):
    start()
    run("cc", "-shared", "-fPIC", Path(__file__).with_name("count_syncs.c"), "-o", "count.so")

    def syncs(vfs):
        script = f"""
.load {LIBRARY}
.open file:{vfs}.db?vfs={vfs}
.vfsname
PRAGMA synchronous={level}; PRAGMA journal_mode={mode};
CREATE TABLE t(n); INSERT INTO t VALUES (1); PRAGMA wal_checkpoint; UPDATE t SET n = 2;
"""
        environment = os.environ | {"LD_PRELOAD": str(tmp_path / "count.so"), "HOME": str(tmp_path)}
        options = {"capture_output": True, "text": True, "timeout": DEADLINE, "check": True}
        shell = subprocess.run(["sqlite3", "-bail"], input=script, env=environment, **options)
        assert shell.stdout.split()[:2] == [vfs, mode]
        return shell.stderr.replace(f"{vfs}.db", "app.db").split()

    ours = syncs("pagepool")
    assert ours == syncs("unix") and ("app.db" in ours) == (level != "OFF")


@both_modes
def test_plain_sqlite_is_locked_out_and_its_changes_are_seen(start, mode):
    start()
    with closing(filled(mode)) as ours:
        assert value(ours, SUM) == 200
        with is_locked():
            value(plain(), SUM)
    for expected in (400, 600, 800):
        other = plain()
        other.executescript("BEGIN; UPDATE t SET n = n + 1")
        # Not even this close may drop the locks of the plain connection.
        connect().close()
        descriptors = len(list(Path("/proc/self/fd").iterdir()))
        connect().close()
        assert len(list(Path("/proc/self/fd").iterdir())) == descriptors
        ours = connect()
        with is_locked():
            value(ours, SUM)
        other.execute("COMMIT")
        other.close()
        if expected >= 600:
            let_it_age()
        assert value(ours, SUM) == expected
        ours.close()


@both_modes
def test_a_backup_that_is_copied_over_an_idle_database_is_seen(start, mode):
    start()
    filled(mode, plain("backup.db"), rows=900).close()
    with closing(filled(mode)) as ours:
        assert value(ours, SUM) == 200
        Path("app.db").write_bytes(Path("backup.db").read_bytes())
        let_it_age()
    assert value(connect(), SUM) == 900


@pytest.mark.parametrize("has_aged", [False, True])
def test_a_restore_beside_an_idle_connection_corrupts_nothing(start, has_aged):
    start()
    filled("delete", plain("backup.db"), rows=900).execute("DELETE FROM t WHERE rowid = 1")
    idle = filled("delete")
    assert value(idle, SUM) == 200
    Path("app.db").write_bytes(Path("backup.db").read_bytes())
    if has_aged:
        let_it_age()
    with closing(connect()) as new:
        assert value(new, SUM) == value(idle, SUM) == 899
        new.execute("UPDATE t SET n = 2 WHERE rowid < 101")
    idle.close()
    assert (value(plain(), "PRAGMA integrity_check"), value(plain(), SUM)) == ("ok", 998)


@both_modes
def test_a_connection_for_each_request_keeps_the_cached_pages(start, mode):
    start()
    filled(mode).close()
    reads = []
    for request in range(20):
        with closing(connect()) as connection:
            connection.execute("UPDATE t SET n = 2 WHERE rowid = ?", [request + 1])
            assert value(connection, SUM) == 201 + request
        reads.append(pool()["reads"])
    assert reads[-1] == reads[0] > 0


@both_modes
def test_connections_need_no_slot_of_their_own(start, mode):
    start(max_backends=1)
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    with pagepool.connect():
        connections = [filled(mode), *(connect() for _ in range(600))]
        assert {value(connection, SUM) for connection in connections} == {200}
    assert pool()["hits"] == 0
    wait_until(lambda: value(connections[0], SUM) == 200 and pool()["hits"] > 0)


@both_modes
def test_old_and_new_connections_work_together_after_a_restart(service, mode):
    service()
    old = filled(mode)
    ctl("restart")
    new = connect()
    for writer, expected in (old, 400), (new, 600):
        writer.executescript("UPDATE t SET n = n + 1; PRAGMA wal_checkpoint(TRUNCATE)")
        assert (value(old, SUM), value(new, SUM)) == (expected, expected)
    hits = pool()["hits"]
    wait_until(lambda: value(old, SUM) == 600 and pool()["hits"] > hits)


def test_two_copies_of_sqlite_each_use_their_own_vfs(start):
    start()
    program = f"""
import apsw, databases
other = apsw.Connection(":memory:")
other.enable_load_extension(True)
other.load_extension(databases.LIBRARY)
assert apsw.sqlite_lib_version() != databases.sqlite3.sqlite_version
first, second = databases.filled("wal"), apsw.Connection("app.db", vfs="pagepool")
for connection in first, second:
    connection.execute("UPDATE t SET n = n + 1")
    connection.execute("VACUUM")
assert second.vfsname("main") == "pagepool"
print(databases.value(first, "{SUM}"), *next(second.execute("{SUM}")))
"""
    path = f"{Path(__file__).parent}:{os.environ['PYTHONPATH']}"
    checker = ["valgrind", "-q", "--undef-value-errors=no", "--error-exitcode=1"]
    environment = os.environ | {"PYTHONPATH": path, "PYTHONMALLOC": "malloc"}
    assert run(*checker, sys.executable, "-c", program, env=environment) == "600 600\n"


SHELL_SCRIPTS = {
    "": ".filectrl chunk_size 65536\n.filectrl persist_wal 1\n.filectrl persist_wal\n"
    ".filectrl psow\n.filectrl has_moved\nPRAGMA mmap_size=1000000;\nPRAGMA mmap_size;",
    "&psow=0": ".filectrl psow",
    "&modeof=model": "",
    "&modeof=missing": "",
    "&nolock=1": "",
    "&mode=ro": "",
    "&mode=rw": "",
    "&immutable=1": "",
    "&readonly_shm=1": "",
}


@both_modes
@pytest.mark.parametrize("query", SHELL_SCRIPTS)
def test_parameters_and_controls_have_the_same_effects(start, mode, query):
    start()

    def effects(vfs):
        Path(vfs).mkdir()
        Path(vfs, "model").touch(0o640)
        script = f"""
.load {LIBRARY}
.open file:app.db?vfs={vfs}{query}
{SHELL_SCRIPTS[query]}
PRAGMA journal_mode={mode};
CREATE TABLE t(n); BEGIN; INSERT INTO t VALUES (1);
.shell stat -c '%n %a %s' app.db* | sed 's/-shm \\([0-9]*\\) .*/-shm \\1/'
COMMIT;
.open file:app.db?vfs={vfs}{query}
SELECT * FROM t;
"""
        options = {"capture_output": True, "text": True, "timeout": DEADLINE, "cwd": vfs}
        shell = subprocess.run(["sqlite3", "-init", "/dev/null"], input=script, **options)
        # Our index is longer, by the board of its read marks.
        files = {
            path.name: (path.stat().st_mode, path.name.endswith("-shm") or path.stat().st_size)
            for path in Path(vfs).iterdir()
        }
        return shell.stdout, shell.stderr.replace(f"vfs={vfs}", ""), files

    assert effects("pagepool") == effects("unix")


@both_modes
def test_pages_outlast_connections_and_names(start, mode):
    start()
    filled(mode).close()
    let_it_age()
    with closing(connect()) as first:
        value(first, SUM)
    Path("link.db").symlink_to("app.db")
    before = pool()
    assert value(connect("link.db", "&mode=ro"), SUM) == 200
    assert pool()["reads"] == before["reads"] and pool()["hits"] > before["hits"] + 50


def test_the_uri_names_the_pool_and_the_daemon(start):
    for query in ("", "&data_dir=elsewhere"):
        with pytest.raises(sqlite3.OperationalError, match="unable to open"):
            connect(query=query)
    assert not Path("app.db").exists()
    start()
    start("elsewhere")
    with pytest.raises(sqlite3.OperationalError, match="unable to open"):
        connect(query="&pool=side")
    # Smaller than the database, and it never evicts.
    ctl("sql", "CREATE BUFFER POOL side HANDLER keep SIZE '128kB'")
    ours = filled("delete", connect(query="&pool=side"))
    assert value(ours, SUM) == 200
    assert (pool()["reads"], pool("side")["reads"]) == (0, 16)
    with is_locked():
        value(connect(query="&data_dir=elsewhere"), SUM)


@both_modes
def test_a_connection_outlasts_its_daemon(start, mode):
    daemon = start()
    writer, reader = filled(mode), connect()
    assert value(reader, SUM) == 200
    daemon.stop()
    writer.executescript("UPDATE t SET n = 2; PRAGMA wal_checkpoint(TRUNCATE)")
    assert value(reader, SUM) == 400


def test_more_databases_than_relation_entries(start):
    start(max_relations=2)
    connections = [filled("delete", connect(f"{rows}.db"), rows) for rows in range(10, 15)]
    for connection in connections:
        connection.execute("UPDATE t SET n = 2")
    assert [value(connection, SUM) for connection in connections] == list(range(20, 30, 2))
    pagepool.connect().open("another", create=True)


def test_a_file_that_may_not_be_written_can_be_read(start, children, tmp_path):
    start()
    filled("delete").close()
    Path("app.db").chmod(0o444)

    def reader(parent):
        drop_privileges()
        ours = connect()
        parent.send((value(ours, SUM), outcome(ours, "DELETE FROM t")))

    assert children.fork(reader).receive() == (200, "SQLITE_READONLY")


@both_modes
def test_locks_hold_when_the_process_closes_the_file_by_itself(start, children, mode):
    start()
    ours = filled(mode)
    ours.executescript("BEGIN IMMEDIATE; UPDATE t SET n = 2")
    for file in Path().glob("app.db*"):
        file.read_bytes()
    for vfs in ("pagepool", "unix"):
        child = children.fork(
            lambda parent, vfs=vfs: parent.send(outcome(connect(vfs=vfs), "BEGIN IMMEDIATE"))
        )
        assert child.receive() == "SQLITE_BUSY"
    ours.execute("COMMIT")
    assert value(connect(), SUM) == 400


@both_modes
def test_a_forked_child_keeps_no_lock_of_a_dead_parent(start, children, mode):
    start()
    filled(mode).close()

    def writer(parent):
        ours = connect()
        ours.executescript("PRAGMA cache_size=1; BEGIN; UPDATE t SET n = 2")
        if os.fork() == 0:
            parent.send("forked")
            parent.poll(DEADLINE)
            os._exit(0)
        time.sleep(DEADLINE)

    child = children.fork(writer)
    assert child.receive() == "forked"
    child.kill()
    try:
        assert value(plain(), SUM) == 200
    finally:
        child.pipe.send("end")


def test_no_file_takes_the_place_of_a_closed_stream(start, children):
    def work(parent):
        os.closerange(0, 3)
        connection = filled("wal")
        streams = [Path(f"/proc/self/fd/{fd}") for fd in range(3)]
        # SQLite's own VFS, which opens the log, puts /dev/null there.
        parent.send({str(link.readlink()) for link in streams if link.exists()} - {"/dev/null"})
        connection.close()

    start()
    assert children.fork(work).receive() == set()


@pytest.mark.skipif(os.geteuid() != 0, reason="it needs root")
def test_root_leaves_no_file_that_the_owner_cannot_open(start):
    start()
    filled("wal").close()
    os.chown("app.db", 54321, 54321)
    with closing(connect()) as connection:
        connection.execute("UPDATE t SET n = 2")
        assert {path.stat().st_uid for path in Path().glob("app.db*")} == {54321}
