"""Admin SQL through PostgreSQL's drivers, with their default settings."""

import asyncio
from contextlib import closing
from decimal import Decimal

import asyncpg
import psycopg
import psycopg2
import psycopg2.pool
import psycopg_pool
import pytest

from support import ctl

POOL = "select name, nbuffers, hits * 0.0, bpremainder from pg_stat_bufferpool, pg_bufferpool"
ROW = ("default", 64, 0.0, False)
AWKWARD = ["'; drop table t; --", "\\'); drop table t; --", "$2 %s ?1", 'é"\n', "", "t"]


@pytest.fixture(autouse=True)
def daemon(start, tmp_path, monkeypatch):
    ctl("start", "-B", "64", "-c", "shared_memory_type=memfd")
    monkeypatch.setenv("PGHOST", str(tmp_path / "data"))
    monkeypatch.setenv("PGPORT", "5432")
    try:
        ctl("sql", "create table t")
        yield
    finally:
        ctl("stop")


@pytest.fixture(params=[psycopg, psycopg2], ids=lambda driver: driver.__name__)
def db(request, daemon):
    with closing(request.param.connect("")) as db:
        yield db


def one(db, query, *parameters):
    cursor = db.cursor()
    cursor.execute(query, parameters or None)
    return cursor.fetchone()


def typed(row):
    return [(type(value), value) for value in row]


def with_asyncpg(work):
    async def main():
        db = await asyncpg.connect()
        try:
            await work(db)
        finally:
            await db.close()

    asyncio.run(main())


def test_a_repeated_query_keeps_its_types(db):
    # psycopg prepares a query after five runs, and deallocates it after a rollback.
    for end in (db.commit, db.rollback, db.commit):
        for _ in range(7):
            assert typed(one(db, POOL + " where name = %s", "default")) == typed(ROW)
        end()


def test_parameters_stay_data(db):
    for text in AWKWARD:
        assert one(db, "select %s, %s", text, 1) == (text, 1)
    values = (True, None, -7, 70_000, 2**40, 0.5)
    assert typed(one(db, "select %s, %s, %s, %s, %s, %s", *values)) == typed(values)
    assert one(db, "select %s * 2, %s > 1e19", Decimal("1.25"), 10**20) == (2.5, 1)
    for false in (False, "f", "off"):
        assert one(db, "select bpname from pg_bufferpool where bpremainder = %s", false) == ROW[:1]
    assert one(db, "select relname from pg_relations") == ("t",)


def test_a_change_needs_autocommit(db):
    with pytest.raises(db.InternalError, match="autocommit"):
        db.cursor().execute("drop table t")
    with pytest.raises(db.InternalError, match="aborted"):
        one(db, "select 1")
    db.rollback()
    db.autocommit = True
    db.cursor().execute("drop table t; create table u")
    assert one(db, "select relname from pg_relations") == ("u",)


def test_psycopg_has_binary_results_pipelines_and_nested_transactions():
    with psycopg.connect("") as db:
        assert typed(db.execute(POOL, binary=True).fetchone()) == typed(ROW)
        assert one(db, "select %b, %b, %t + 1", "é", Decimal("-12345.5"), 1) == ("é", -12345.5, 2)
        with pytest.raises(psycopg.errors.UndefinedTable), db.transaction():
            db.execute("table absent")
        with db.pipeline():
            cursors = [db.execute("select %s", [number]) for number in range(20)]
        assert [cursor.fetchone()[0] for cursor in cursors] == list(range(20))
        assert list(db.cursor().stream("values (1), (2)")) == [(1,), (2,)]
        with pytest.raises(psycopg.NotSupportedError, match="pass a boolean"):
            one(db, "select %s", [1, 2])


def test_the_pools_of_psycopg_reuse_a_session():
    check = psycopg_pool.ConnectionPool.check_connection
    sessions = set()
    with psycopg_pool.ConnectionPool("", min_size=1, check=check) as pool:
        for _ in range(3):
            with pool.connection() as db:
                sessions.add(one(db, "select pg_backend_pid()"))
    assert len(sessions) == 1

    pool = psycopg2.pool.SimpleConnectionPool(1, 1, "")
    db = pool.getconn()
    db.cursor().execute("set statement_timeout = 5000")
    db.commit()
    db.reset()
    pool.putconn(db)
    assert one(pool.getconn(), "show statement_timeout") == ("30s",)
    pool.closeall()


@pytest.mark.parametrize(
    ("query", "parameters", "row"),
    [
        (POOL + " where name = $1 and hits >= $2 limit $3", ("default", 0, 1), ROW),
        ("select count(*), sum(free), avg(free) from pg_stat_bufferpool", (), (1, 64, 64.0)),
        ("select $2::int, $1::float, $3::bool, $4", (0.5, 2, True, "x"), (2, 0.5, True, "x")),
        ("select max(bufferid) + $1 from pg_buffercache where bufferid in ($2, 3)", (1, 5), (6,)),
        ("select oid * 0 from pg_bufferpool where $1 = bpremainder", (False,), (0,)),
        ("select * from (select count(*) n from pg_buffercache) where n > $1", (1,), (64,)),
        ("select coalesce(null, $1, 0.5), pg_size_pretty($2)", (None, 20480), (0.5, "20 kB")),
        (
            "with recursive n(i) as (select 1 union select i + 1 from n where i < $1) "
            "select max(i), case when min(i) = 1 then 'a' end from n",
            (4,),
            (4, "a"),
        ),
        ("show page_size", (), ("8kB",)),
    ],
)
def test_asyncpg_is_told_the_types_beforehand(query, parameters, row):
    async def work(db):
        assert typed(await db.fetchrow(query, *parameters)) == typed(row)

    with_asyncpg(work)


def test_asyncpg_has_cursors_and_recovers_from_errors():
    async def work(db):
        for text in AWKWARD:
            assert await db.fetchval("select $1", text) == text
        with pytest.raises(asyncpg.UndefinedColumnError):
            await db.fetch("select absent")
        with pytest.raises(asyncpg.DatatypeMismatchError):
            await db.fetch("select $1 + 1", 2**63 - 1)
        async with db.transaction(isolation="serializable", readonly=True):
            with pytest.raises(asyncpg.ActiveSQLTransactionError):
                async with db.transaction():
                    await db.execute("drop table t")
            frames = db.cursor("select bufferid from pg_buffercache", prefetch=10)
            assert [row[0] async for row in frames] == list(range(1, 65))
        assert await db.fetch("drop table t") == []
        assert await db.fetchval("select count(*) from pg_relations") == 0

    with_asyncpg(work)


def test_the_pool_of_asyncpg_resets_a_session():
    async def main():
        async with asyncpg.create_pool(min_size=1, max_size=1) as pool:
            session = await pool.fetchval("select pg_backend_pid()")
            await pool.execute("set statement_timeout = 5000")
            assert await pool.fetchval("show statement_timeout") == "30s"
            assert await pool.fetchval("select pg_backend_pid()") == session

    asyncio.run(main())
