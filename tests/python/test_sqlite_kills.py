"""Four SQLite writers that are killed again and again."""

import itertools
import os
import random
import sqlite3
from contextlib import closing, suppress
from multiprocessing.connection import wait

import pytest

from databases import connect, plain, value
from support import DEADLINE, ctl, pool

KILLS = int(os.environ.get("SQLITE_KILLS", 1000))
ACCOUNTS = 300
BALANCED = "SELECT sum(balance) = (SELECT total FROM totals) FROM accounts"


def write(parent, writer):
    ours, choices = connect(), random.Random(writer)
    for number in itertools.count():
        try:
            ours.executescript(f"""
                PRAGMA synchronous=OFF; PRAGMA cache_size=2; PRAGMA wal_autocheckpoint=30;
                PRAGMA mmap_size={writer % 2 << 30};
                BEGIN IMMEDIATE;
                INSERT INTO done VALUES ({writer}, {number});
                UPDATE accounts SET balance = balance + 1,
                    filler = randomblob({choices.randrange(1500)})
                    WHERE id % 60 = {choices.randrange(60)};
                UPDATE totals SET total = total + changes();
                COMMIT;
            """)
            parent.send((writer, number))
            assert value(ours, BALANCED) == 1
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise
            ours.rollback()
            parent.poll(0.001)


def verify(connection, acknowledged):
    with closing(connection):
        assert value(connection, "PRAGMA integrity_check") == "ok"
        done = set(connection.execute("SELECT * FROM done"))
        assert acknowledged <= done and value(connection, BALANCED) == 1
        assert value(connection, "SELECT total FROM totals") == len(done) * ACCOUNTS // 60


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_every_acknowledged_transaction_stands(start, children, mode):
    start(shared_buffers="256kB")
    with closing(connect()) as ours:
        ours.executescript(f"""
            PRAGMA journal_mode={mode};
            CREATE TABLE done(writer, number, PRIMARY KEY (writer, number));
            CREATE TABLE totals(total); INSERT INTO totals VALUES (0);
            CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance, filler);
            CREATE INDEX by_balance ON accounts(balance);
            WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < {ACCOUNTS})
            INSERT INTO accounts SELECT i, 0, '' FROM r;
        """)
    numbers, choices, acknowledged = itertools.count(), random.Random(mode), set()

    def new_writer():
        writer = next(numbers)
        return children.fork(lambda parent: write(parent, writer))

    def kill(child):
        child.kill()
        assert child.process.exitcode == -9, "a writer failed by itself"
        with suppress(EOFError, ConnectionResetError):
            while True:
                acknowledged.add(child.pipe.recv())

    writers = [new_writer() for _ in range(4)]
    for count in range(KILLS):
        # Whoever has just committed is the likeliest to be in the next transaction.
        ready = wait([writer.pipe for writer in writers], DEADLINE)
        assert ready, "no writer gets on"
        wait([], choices.random() * 0.002)
        busy = next(writer for writer in writers if writer.pipe is ready[0])
        victims = writers if count % 50 == 0 else [choices.choice([busy, busy, *writers])]
        for victim in victims:
            kill(victim)
        writers = [new_writer() if writer in victims else writer for writer in writers]
    for writer in writers:
        kill(writer)

    assert len(acknowledged) > KILLS / 4 and pool()["hits"] > KILLS
    verify(connect(), acknowledged)
    ctl("check")
    ctl("stop")
    verify(plain(), acknowledged)
