"""Runs one contender once, and checks that it did the work that was asked."""

import json
import math
import os
import shutil
import struct
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cluster import PAGE_BYTES, Cluster
from processes import BenchError, output_of

OURS, POSTGRES, MPOOL = "pagepool", "PostgreSQL", "Berkeley DB"
MMAP, LOOKUP, PREAD, READ = "`mmap`", "bare lookup", "`pread`", "`read`"
ALL_HITS = ("hit", "dependent", "optimistic", "write", "whole-page")

Result = dict[str, float]


@dataclass(frozen=True)
class Sizes:
    """In pages. `huge` is None where memory is short."""

    small: int
    large: int
    huge: int | None
    miss_frames: int


@dataclass(frozen=True)
class Run:
    contender: str
    workload: str
    pages: int = 0
    frames: int | None = None
    backends: int = 1
    policy: str | None = None
    # Tells apart two runs that are otherwise the same, so that both are made.
    partner: str | None = None


class Contenders:
    """Sets up files and servers when they are first needed, and keeps them until `cleanup`."""

    def __init__(
        self, cleanup: ExitStack, pagepool: Path, peers: Path, sizes: Sizes, seconds: float
    ) -> None:
        self.cleanup, self.pagepool, self.peers = cleanup, pagepool, peers
        self.sizes, self.seconds = sizes, seconds
        self.work = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bench-")))
        self.notes: set[str] = set()

    def policies(self) -> list[str]:
        listing = json.loads(output_of(self.pagepool, "policies", "--json"))
        return [policy["name"] for policy in listing]

    def measure(self, run: Run) -> Result:
        start = {OURS: self._ours, POSTGRES: self._postgres, MPOOL: self._mpool}
        start[LOOKUP] = lambda run: self._program("lookup", run, Path("unused"), self.work)
        result: Result = json.loads(start.get(run.contender, self._kernel)(run))
        if run.workload in ALL_HITS and result["hit_ratio"] != 1:
            raise BenchError(f"{run} did not hit every time: {result}")
        if run.workload == "miss":
            if result["hit_ratio"] > 0.5:
                raise BenchError(f"{run} hit more often than its pool allows: {result}")
            result["ns_per_op"] /= 1 - result["hit_ratio"]
        if not result.get("huge_pages", True):
            self.notes.add(f"{run.contender} did not always get huge pages.")
        return result

    @cached_property
    def _file(self) -> Path:
        """Empty PostgreSQL pages: it refuses other bytes, and checks zeros one by one."""
        header = struct.pack("=12x4H", 24, PAGE_BYTES, PAGE_BYTES, PAGE_BYTES | 4)
        piece = header.ljust(PAGE_BYTES, b"\0") * 32
        path = self.work / "file"
        with path.open("wb") as file:
            for _ in range(self.sizes.large // 32):
                file.write(piece)
            # Otherwise the kernel writes it back during some contender's turn.
            file.flush()
            os.fsync(file.fileno())
        return path

    @cached_property
    def _cluster_for_hits(self) -> Cluster:
        catalog_pages = 2048
        return Cluster(
            self.cleanup, self.peers, self.sizes.small + self.sizes.large + catalog_pages
        )

    @cached_property
    def _cluster_for_misses(self) -> Cluster:
        return Cluster(self.cleanup, self.peers, self.sizes.miss_frames)

    def _ours(self, run: Run) -> str:
        arguments: list[object]
        if run.workload == "start":
            arguments = ["start", "--pages", run.pages]
        elif run.workload == "tpcb":
            arguments = ["tpcb", "-s", 4, "-c", run.backends, "-T", math.ceil(4 * self.seconds)]
        else:
            variants = {
                "dependent": ["hit", "--dependent"],
                "optimistic": ["hit", "--optimistic"],
                "whole-page": ["write", "--whole-page"],
            }
            arguments = [*variants.get(run.workload, [run.workload]), "--seconds", self.seconds]
            arguments += ["--backends", run.backends]
            if run.frames:
                arguments += ["--file", self._file, "--frames", run.frames]
            else:
                arguments += ["--pages", run.pages]
            if run.policy:
                arguments += ["--policy", run.policy]
        return output_of(self.pagepool, "bench", *arguments, "--json")

    def _postgres(self, run: Run) -> str:
        cluster = self._cluster_for_misses if run.frames else self._cluster_for_hits
        file = self._file if run.frames else None
        return cluster.bench(run.workload, run.pages, run.frames or run.pages, self.seconds, file)

    def _mpool(self, run: Run) -> str:
        # It maps its cache from files. In /dev/shm they are plain shared memory, like our segment.
        home = Path("/dev/shm")
        needed = (run.frames or run.pages) * PAGE_BYTES * 2 + (4 << 20)
        if not os.access(home, os.W_OK) or shutil.disk_usage(home).free < needed:
            self.notes.add(f"{home} had no room, so Berkeley DB's cache was a file on disk.")
            home = self.work
        with tempfile.TemporaryDirectory(prefix="bench-mpool-", dir=home) as directory:
            if run.frames:
                return self._program("mpool", run, self._file, Path(directory))
            zeros = Path(directory, "zeros")
            zeros.touch()
            os.truncate(zeros, run.pages * PAGE_BYTES)
            return self._program("mpool", run, zeros, Path(directory))

    def _kernel(self, run: Run) -> str:
        return self._program("kernel", run, self._file if run.frames else Path("unused"), self.work)

    def _program(self, name: str, run: Run, file: Path, directory: Path) -> str:
        job = (run.workload, run.pages, run.frames or run.pages, self.seconds, file)
        environment = {"LD_PRELOAD": str(self.peers / "huge.so")}
        return output_of(self.peers / name, *job, cwd=directory, env=environment)
