"""One version of one file of an fsspec file system, to fetch blocks from."""

import contextlib
import hashlib
import io
import os
import stat
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from pagepool._file_systems import (
    LOCAL,
    MEMORY,
    S3,
    TAR,
    ZIP,
    class_of,
    derives_from,
    forget_listings,
)
from pagepool._versions import (
    KERNEL_TICK,
    SourceChangedError,
    time_to_settle,
    version_of_info,
    version_of_stat,
)

# The attribute in which each of these has the file that it reads.
UNPACKERS = {"gzip.GzipFile": "fileobj", "bz2.BZ2File": "_fp", "lzma.LZMAFile": "_fp"}
LOCAL_FILE = "fsspec.implementations.local.LocalFileOpener"


class NoVersionError(Exception):
    """Nothing proves which bytes the file has, for now or for good."""


class Source(Protocol):
    # Two that one file system has opened alike have the same bytes if they have this in common.
    version: object
    size: int

    def fetch(self, start: int, length: int) -> tuple[bytes, bool]:
        """The bytes, and whether they may be kept. It raises if they are of another version."""

    def close(self) -> None: ...


class Pin:
    """A version, and a check to make after each fetch, which answers as `Source.fetch` does."""

    def __init__(self, version: object, check: Callable[[], bool] = lambda: True) -> None:
        self.version, self.check = version, check
        # Of the local file that it was taken from.
        self.stat: os.stat_result | None = None


class FileSource:
    """An open file of the file system."""

    def __init__(self, file: Any, path: str, pin: Pin, size: int, lock: Any = None) -> None:
        self.file, self.path, self.pin = file, path, pin
        self.lock = lock or contextlib.nullcontext()
        self.version, self.size = pin.version, size

    def fetch(self, start: int, length: int) -> tuple[bytes, bool]:
        try:
            with self.lock:
                self.file.seek(start)
                data = self.file.read(length)
        finally:
            # A change is the likeliest cause of an error, too.
            may_be_kept = self.pin.check()
        if len(data) != length:
            raise SourceChangedError.of(self.path)
        return data, may_be_kept

    def close(self) -> None:
        self.file.close()


def pin_descriptor(descriptor: int, path: str) -> Pin:
    found = os.fstat(descriptor)
    # The files of /proc and /sys have no blocks, and neither their sizes nor their times mean much.
    if not stat.S_ISREG(found.st_mode) or not found.st_blocks:
        raise NoVersionError
    if (pause := time_to_settle(found)) > KERNEL_TICK:
        raise NoVersionError
    time.sleep(pause)
    if version_of_stat(os.fstat(descriptor)) != version_of_stat(found):
        raise NoVersionError
    link = Path(f"/proc/self/fd/{descriptor}")

    def status(now: os.stat_result) -> tuple[object, ...]:
        name = link.readlink() if link.is_symlink() else None
        return now.st_nlink, now.st_mode, now.st_uid, now.st_gid, name

    first_status = status(found)

    def check() -> bool:
        now = os.fstat(descriptor)
        if version_of_stat(now) == version_of_stat(found):
            return True
        # A file that was deleted, replaced, moved or given another mode still has its bytes.
        is_as_long = (now.st_size, now.st_mtime_ns) == (found.st_size, found.st_mtime_ns)
        if is_as_long and status(now) != first_status:
            return False
        raise SourceChangedError.of(path)

    pin = Pin(version_of_stat(found), check)
    pin.stat = found
    return pin


def pin_by_asking(version: Callable[[], object], before: object, path: str) -> Pin:
    """For a file that was opened after its version was `before`."""

    def check() -> bool:
        if version() != before:
            raise SourceChangedError.of(path)
        return True

    if before is None or version() != before:
        raise NoVersionError
    return Pin(before, check)


def pin_s3(file: Any) -> Pin | None:
    """s3fs sends the ETag with each request, and fails if the object has another."""
    conditions = {**getattr(file, "req_kw", {}), **getattr(file, "read_kw", {})}
    if class_of(file.fs) != S3 or not conditions.get("IfMatch"):
        return None
    return Pin((file.fs.s3.meta.endpoint_url, file.path, file.version_id, conditions["IfMatch"]))


def pin_archive(file: Any, path: str) -> Pin:
    """For the open file that an archive is read from."""
    if attribute := UNPACKERS.get(class_of(file)):
        pin = pin_archive(getattr(file, attribute), path)
        pin.version = class_of(file), pin.version
        return pin
    if class_of(file) == LOCAL_FILE:
        return pin_archive(file.f, path)
    if type(file) is io.FileIO or type(file) is io.BufferedReader and type(file.raw) is io.FileIO:
        return pin_descriptor(file.fileno(), path)
    if class_of(file) == "pagepool.fsspec.CachedFile":
        return Pin(file.identity, lambda: not file.plain)
    if class_of(file) == "s3fs.core.S3File" and (found := pin_s3(file)):
        return found
    raise NoVersionError


def open_member(fs: Any, path: str, options: dict[str, Any]) -> FileSource:
    """A file in a zip or a tar archive."""
    if getattr(fs, "mode", "r") != "r" or getattr(getattr(fs, "zip", None), "pwd", None):
        raise NoVersionError
    pin, info = pin_archive(fs.fo, path), fs.info(path)
    # A link in a tar archive has no size of its own.
    if info["type"] != "file" or info.get("linkname"):
        raise NoVersionError
    pin.version = pin.version, repr(info)
    # The members of a tar archive share one position, and a race must not reach other processes.
    lock = vars(fs).setdefault("_pagepool_lock", threading.Lock())
    return FileSource(fs.open(path, "rb", **options), path, pin, info["size"], lock)


def version_asker(fs: Any, path: str, options: dict[str, Any]) -> Callable[[], object]:
    def of_memory() -> object:
        file = fs.store.get(path)
        return file and hashlib.sha256(file.getvalue()).digest()

    def of_info() -> object:
        forget_listings(fs, path)
        try:
            return version_of_info(fs.info(path, **options))
        except (FileNotFoundError, TypeError, NotImplementedError):
            return None

    return of_memory if derives_from(fs, MEMORY) else of_info


def open_source(fs: Any, path: str, options: dict[str, Any]) -> FileSource:
    """For any file system but that of HTTP."""
    if class_of(fs) in (ZIP, TAR):
        return open_member(fs, path, options)
    if class_of(fs) == MEMORY and path in fs.store:
        # A copy, since all who open such a file share one position.
        data = fs.store[path].getvalue()
        return FileSource(io.BytesIO(data), path, Pin(hashlib.sha256(data).digest()), len(data))
    is_local, is_s3 = derives_from(fs, LOCAL), class_of(fs) == S3
    # To open a pipe twice would lose what was written to it.
    if is_local and not Path(path).is_file():
        raise NoVersionError
    ask, before = version_asker(fs, path, options), None
    if is_s3:
        forget_listings(fs, path)
    elif class_of(fs) != LOCAL and (before := ask()) is None and not is_local:
        raise NoVersionError
    file = fs.open(path, "rb", cache_type="none", **options)
    try:
        if is_local and class_of(file) == LOCAL_FILE and type(file.f) is io.BufferedReader:
            pin = pin_descriptor(file.fileno(), path)
        elif is_s3:
            pin = pin_s3(file) or pin_by_asking(ask, version_of_info(file.details), path)
        else:
            pin = pin_by_asking(ask, before, path)
        return FileSource(file, path, pin, size_of(file))
    except BaseException:
        file.close()
        raise


def size_of(file: Any) -> int:
    """Not that of `info`, which a file system that unpacks or deciphers may not have changed."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        file.seek(0, os.SEEK_END)
        return int(file.tell())
    raise NoVersionError
