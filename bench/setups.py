"""Makes the files, daemons and drivers that a setup needs."""

import os
import shutil
import signal
import sqlite3
import struct
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from cluster import PAGE_BYTES, Cluster
from drivers import Driver
from processes import BenchError, running
from runs import LMDB, LOOKUP, MPOOL, OURS, POSTGRES, SQLITE, SQLITE_ON_POOL, Setup

CATALOG_PAGES = 2048
# Nothing may run beside the measured process.
QUIET_DAEMON = {
    "shared_memory_type": "memfd",
    "trickle_write_batch_size": 0,
    "checkpoint_timeout": "1d",
    "autoprewarm": "off",
}


@dataclass(frozen=True)
class Programs:
    """`build` has the commands, `outside` and the SQLite extension, and `peers` the C programs."""

    build: Path
    peers: Path


class Setups:
    """Starts things when they are first needed, and keeps them until `cleanup`."""

    def __init__(self, cleanup: ExitStack, programs: Programs, notes: set[str]) -> None:
        self.cleanup, self.programs, self.notes = cleanup, programs, notes
        self.work = self._directory(None)
        self.drivers: dict[tuple[Setup, int], Driver] = {}
        self.daemons: dict[Setup, Path] = {}

    def driver(self, setup: Setup, process: int = 0) -> Driver:
        if (setup, process) not in self.drivers:
            self.drivers[setup, process] = self._start(setup)
        return self.drivers[setup, process]

    def file(self, setup: Setup) -> Path:
        """Empty PostgreSQL pages: it refuses other bytes, and checks zeros one by one."""
        # Under direct I/O each side writes, so has a file of its own.
        path = self.work / (f"direct-{setup.contender}" if setup.direct_io else "cached")
        if setup.frames and not path.exists():
            header = struct.pack("=12x4H", 24, PAGE_BYTES, PAGE_BYTES, PAGE_BYTES | 4)
            piece = header.ljust(PAGE_BYTES, b"\0") * 32
            with path.open("wb") as file:
                for _ in range(setup.pages // 32):
                    file.write(piece)
                # Otherwise the kernel writes it back during some contender's turn.
                file.flush()
                os.fsync(file.fileno())
                if setup.direct_io:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return path

    def _directory(self, parent: Path | None) -> Path:
        directory = tempfile.TemporaryDirectory(prefix="bench-", dir=parent)
        return Path(self.cleanup.enter_context(directory))

    def _start(self, setup: Setup) -> Driver:
        frames = setup.frames or setup.pages
        job = (setup.pages, frames, setup.relations)
        if setup.contender in (SQLITE, SQLITE_ON_POOL):
            return self._sqlite(setup)
        if setup.contender == POSTGRES:
            cluster = Cluster(
                self.cleanup, self.programs.peers, setup.frames or setup.pages + CATALOG_PAGES
            )
            return cluster.driver(self.cleanup, *job, self.file(setup) if setup.frames else None)
        if setup.contender == OURS:
            program, home = self.programs.build / "outside", self.work
            environment = {"PAGEPOOL_DATA": str(self._daemon(setup, frames))}
        else:
            name = {MPOOL: "mpool", LMDB: "lmdb", LOOKUP: "lookup"}.get(setup.contender, "kernel")
            program = self.programs.peers / name
            home = self._in_memory(setup, frames) if name in ("mpool", "lmdb") else self.work
            environment = {"LD_PRELOAD": str(self.programs.peers / "huge.so")}
        command = (program, *job, self.file(setup))
        return Driver(self.cleanup, command, cwd=home, env=environment).ready()

    def _in_memory(self, setup: Setup, frames: int) -> Path:
        """A place for files to map. In /dev/shm they are plain shared memory, like our segment."""
        home, needed = Path("/dev/shm"), frames * PAGE_BYTES * 2 + (8 << 20)
        if os.access(home, os.W_OK) and shutil.disk_usage(home).free >= needed:
            return self._directory(home)
        self.notes.add(f"{home} had no room, so {setup.contender} mapped a file on disk.")
        return self._directory(None)

    def _daemon(self, setup: Setup, frames: int) -> Path:
        if setup not in self.daemons:
            home = self.daemons[setup] = self._directory(None)
            settings = QUIET_DAEMON | {
                "buffer_pool_algorithm": setup.policy,
                "direct_io": "on" if setup.direct_io else "off",
            }
            flags = [f"-c{name}={value}" for name, value in settings.items()]
            command = (self.programs.build / "pagepool", "serve", "-D", home, "-B", frames, *flags)
            # SIGQUIT stops it without a checkpoint.
            daemon = self.cleanup.enter_context(
                running(command, signal.SIGQUIT, stderr=subprocess.DEVNULL)
            )
            status = [str(self.programs.build / "ctl"), "status", "-D", str(home)]
            while subprocess.run(status, capture_output=True, check=False).returncode != 0:
                if daemon.poll() is not None:
                    raise BenchError(f"`{' '.join(map(str, command))}` failed")
                time.sleep(0.02)
        return self.daemons[setup]

    def _sqlite(self, setup: Setup) -> Driver:
        path = self.work / f"{setup.contender}{setup.pragma}.db".replace(" ", "-")
        if not path.exists():
            with closing(sqlite3.connect(path)) as db, db:
                db.execute("PRAGMA journal_mode=WAL")
                db.execute("CREATE TABLE t(k INTEGER PRIMARY KEY, v)")
                db.executemany("INSERT INTO t VALUES(?, randomblob(100))", zip(range(setup.pages)))
        uri = path.as_uri()
        if setup.contender == SQLITE_ON_POOL:
            frames = 2 * path.stat().st_size // PAGE_BYTES
            uri += f"?vfs=pagepool&data_dir={self._daemon(setup, frames)}"
        environment = {
            "BENCH_EXTENSION": str(self.programs.build / "libpagepool_sqlite.so"),
            "BENCH_PRAGMAS": f"PRAGMA synchronous=NORMAL; {setup.pragma}",
        }
        command = (self.programs.peers / "sqlite", setup.pages, setup.pages, 1, uri)
        return Driver(self.cleanup, command, env=environment).ready()
