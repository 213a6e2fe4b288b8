"""Who is measured, and at what."""

from dataclasses import dataclass

OURS, POSTGRES, MPOOL, LMDB, FIO = "pagepool", "PostgreSQL", "Berkeley DB", "LMDB", "fio"
MMAP, LOOKUP, PREAD, READ = "`mmap`", "bare lookup", "`pread`", "`read`"
SQLITE, SQLITE_ON_POOL = "SQLite", "SQLite on pagepool"


@dataclass(frozen=True)
class Sizes:
    """In pages, but for `table_rows`. `huge` is None where memory is short."""

    small: int
    large: int
    huge: int | None
    miss_frames: int
    table_rows: int


@dataclass(frozen=True)
class Setup:
    """What a contender keeps from one slice to the next."""

    contender: str
    pages: int = 0
    # None for a frame for every page.
    frames: int | None = None
    relations: int = 1
    policy: str = "yaclock"
    direct_io: bool = False
    pragma: str = ""


@dataclass(frozen=True)
class Run:
    setup: Setup
    workload: str
    # What a second process does meanwhile.
    beside: str | None = None
    is_long: bool = False
    clients: int = 1
