"""The policy experiment of UC Berkeley's CS186 (fall 2012): three scans of R, then three joins."""

import csv
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import sql
from processes import BenchError

POLICIES, FRAMES = ("clock", "lru", "mru", "2q"), (16, 32, 64, 96)
ROWS, PAGES, PAGE_BYTES = 2400, 27, 8192
COLUMNS = (
    "tname TEXT, pkey INT, num2 INT, num3 INT, num1 INT, node TEXT, inserttime REAL, "
    "lifetime REAL, testname TEXT"
)
SCAN = "SELECT sum(pkey) FROM R"
JOIN = "SELECT count(*) FROM R CROSS JOIN S ON R.pkey = S.pkey"

Row = list[str]
HitRates = dict[tuple[str, int], list[float]]


def generated(name: str) -> list[Row]:
    choices = random.Random(name)

    def row(key: int) -> Row:
        numbers = (str(choices.randrange(1200)) for _ in range(3))
        node = "/" + ".".join(str(choices.randrange(256)) for _ in range(4))
        return [name, str(key), *numbers, node, "900.0", "6000.0", name * 4]

    return [row(key) for key in range(1, ROWS + 1)]


def read(file: Path) -> list[Row]:
    with file.open(newline="", encoding="utf-8-sig", errors="replace") as text:
        rows = [row for row in csv.reader(text) if row]
    if len(rows) != ROWS or any(len(row) != 9 for row in rows):
        raise BenchError(f"{file} is not the course's table: {ROWS} rows of 9 fields with commas")
    return rows


def add_table(connection: sqlite3.Connection, name: str, rows: list[Row]) -> None:
    """Pads the rows until the table has as many pages as in PostgreSQL, whose rows are wider."""

    def used_pages() -> int:
        query = "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count"
        return int(connection.execute(query).fetchone()[0])

    before = used_pages()
    for padding in range(200):
        connection.execute(f"DROP TABLE IF EXISTS {name}")
        connection.execute(f"CREATE TABLE {name}({COLUMNS}, padding BLOB)")
        insert = f"INSERT INTO {name} VALUES ({'?, ' * 9}zeroblob({padding}))"
        connection.executemany(insert, rows)
        if used_pages() - before >= PAGES:
            return


def build(database: Path, data: Path | None) -> None:
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute(f"PRAGMA page_size={PAGE_BYTES}")
        for name in "RS":
            add_table(connection, name, read(data / name) if data else generated(name))


def hit_rates(database: Path, policy: str, frames: int, outer_rows: int) -> list[float]:
    with (
        sql.start(policy, frames, PAGE_BYTES) as daemon,
        daemon.connect() as backend,
        closing(sql.connect(database, daemon)) as connection,
    ):
        # In one transaction the file's header is read once, before the counting starts.
        connection.execute("PRAGMA automatic_index=OFF")
        connection.execute("BEGIN")
        join = f"{JOIN} WHERE R.rowid <= {outer_rows}"
        plan = [step[3] for step in connection.execute(f"EXPLAIN QUERY PLAN {join}")]
        if plan[1:] != ["SCAN S"]:
            raise BenchError(f"the join is not a plain nested loop: {plan}")
        connection.execute("SELECT count(*) FROM sqlite_schema").fetchall()
        meter, rates = sql.HitMeter(backend), []
        for query in [SCAN] * 3 + [join] * 3:
            connection.execute(query).fetchall()
            rates.append(meter.percent())
        return rates


def measure(work: Path, data: Path | None, smoke: bool) -> HitRates:
    database = work / "cs186.db"
    build(database, data)
    rates = {
        (policy, frames): hit_rates(database, policy, frames, 3 if smoke else ROWS)
        for policy in POLICIES
        for frames in FRAMES
    }
    if rates["lru", 96][:3] != [0, 100, 100] or rates["mru", 16][2] <= rates["lru", 16][2]:
        raise BenchError(f"the pool was not cold, or SQLite did not read through it: {rates}")
    return rates


def lines(rates: HitRates) -> str:
    return "\n".join(
        f"{policy} {frames} " + " ".join(f"{rate:.2f}" for rate in six)
        for (policy, frames), six in rates.items()
    )
