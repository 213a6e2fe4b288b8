"""Any fsspec file system, through a cache.

fsspec.open("pagepool::s3://bucket/key", s3={...}, pagepool={"cache": cache})
"""

import atexit
import hashlib
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import fsspec
from fsspec.implementations.chained import ChainedFileSystem
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from pagepool import _keys, _loading
from pagepool._file_systems import HTTP, TAR, ZIP, class_of, configuration_of, encode_options
from pagepool._loading import Turn
from pagepool._native import OthersLoad
from pagepool._sameness import UnknownError
from pagepool._sources import FileSource, NoVersionError, Source, open_source
from pagepool._tokens import private_token_of
from pagepool._versions import SourceChangedError, time_to_settle
from pagepool._warnings import Warner
from pagepool.cache import Cache

__all__ = ["CachedFile", "PagepoolFileSystem", "SourceChangedError"]

BLOCK_SIZE = 1 << 20
# What one request to the file system fetches, at most.
REQUEST_BYTES, REQUEST_BLOCKS = 64 << 20, 256
# The options of `open` that say only how a file is to be buffered.
BUFFERING = ("block_size", "cache_type", "cache_options", "autocommit", "size", "fill_cache")

# How long Arrow's threads get to let go of what they have read, when the program ends.
ARROW_GRACE = 0.2
last_read = -ARROW_GRACE


@atexit.register
def outlast_arrow() -> None:
    """They take the GIL for that, which aborts the process once the interpreter is ending."""
    if "pyarrow" in sys.modules:
        time.sleep(max(last_read + ARROW_GRACE - time.monotonic(), 0))


class CachedFile(AbstractBufferedFile):  # type: ignore[misc]
    """One version of a file, which is read in aligned blocks."""

    def __init__(
        self,
        fs: "PagepoolFileSystem",
        path: str,
        source: Source,
        identity: bytes,
        /,
        **options: Any,
    ) -> None:
        self.source, self.identity, self.name = source, identity, path
        super().__init__(fs, path, "rb", fs.block_size, cache_type="none", size=source.size)
        # A pickled file is opened again with these.
        self.kwargs = options
        # Small reads mostly stay within one block.
        self.latest = -1, b""
        # The file system's own file, if the source has turned out not to keep to its version.
        self.plain: Any = None
        # Until a fetch can no longer prove that the file has the version that it was opened with.
        self.uses_cache = True

    def _key(self, block: int) -> bytes | None:
        return b"F%b%d" % (self.identity, block) if self.uses_cache else None

    def _fetch_range(self, start: int, end: int) -> bytes:
        global last_read
        end = min(end, self.size)
        if start >= end:
            return b""
        if self.plain:
            self.plain.seek(start)
            return bytes(self.plain.read(end - start))
        first, size, used_cache = start // self.blocksize, self.blocksize, self.uses_cache
        try:
            blocks = list(self._blocks(first, (end - 1) // size + 1))
        except NoVersionError:
            if self.latest[1]:
                raise SourceChangedError.of(self.path) from None
            self.plain = self.fs.fs.open(self.path, "rb", **self.kwargs)
            return self._fetch_range(start, end)
        if used_cache and not self.uses_cache:
            # Cached blocks may be of an earlier version now, and so may the one that was read last.
            number, block = self.latest
            if block and self.source.fetch(number * size, len(block))[0] != block:
                self.uses_cache = True
                raise SourceChangedError.of(self.path)
            return self._fetch_range(start, end)
        self.latest, last_read = (first + len(blocks) - 1, blocks[-1]), time.monotonic()
        return b"".join(
            memoryview(block)[max(start - at, 0) : end - at]
            for at, block in zip(range(first * size, end, size), blocks, strict=True)
        )

    def _blocks(self, block: int, stop: int) -> Iterator[bytes]:
        """Neighbours that are all missing are fetched with one request."""
        cache, most = self.fs.pool, min(REQUEST_BLOCKS, max(REQUEST_BYTES // self.blocksize, 1))
        if block == (latest := self.latest)[0]:
            yield latest[1]
            block += 1
        while block < stop:
            turns: list[Turn] = []
            with ExitStack() as stack:
                while block + len(turns) < stop and len(turns) < most:
                    found = _loading.try_turn(cache, self._key(block + len(turns)))
                    if type(found) is not Turn:
                        break
                    turns.append(stack.enter_context(found))
                fetched = self._fetch(block, turns) if turns else []
            yield from fetched
            block += len(turns)
            if type(found) is not Turn:
                # Only now, so that nobody waits for our turns while we wait.
                yield self._wait_for(block) if type(found) is OthersLoad else found
                block += 1

    def _wait_for(self, block: int) -> Any:
        found = _loading.take_turn(self.fs.pool, self._key(block), self.fs.timeout)
        if type(found) is not Turn:
            return found
        with found:
            return self._fetch(block, [found])[0]

    def _fetch(self, first: int, turns: list[Turn]) -> list[bytes]:
        start, size = first * self.blocksize, self.blocksize
        data, may_be_kept = self.source.fetch(start, min(len(turns) * size, self.size - start))
        blocks = [data[at : at + size] for at in range(0, len(data), size)]
        self.uses_cache &= may_be_kept
        for turn, block in zip(turns, blocks, strict=True):
            if may_be_kept:
                turn.store(block, None)
        return blocks

    def readline(self, size: int | None = -1) -> bytes:
        start, line = self.tell(), bytes(super().readline())
        if size is not None and 0 <= size < len(line):
            self.seek(start + size)
            return line[:size]
        return line

    def close(self) -> None:
        super().close()
        self.source.close()
        if self.plain:
            self.plain.close()


class PagepoolFileSystem(ChainedFileSystem):  # type: ignore[misc]
    """Reads files through `cache`, which is a `pagepool.Cache` or the name of one.

    Each `open` asks the file system for the file's version, so a replaced file is noticed. A file
    for which it gives no version is read without the cache. Everything else goes straight to `fs`.
    A reader waits for up to `timeout` seconds for a block that another is fetching.

    Processes share what they read from local files, HTTP, S3 and zip and tar archives. For any
    other file system they do so only if they give it the same `name`.
    """

    protocol = "pagepool"
    # Its target may be one that differs from another only in what it holds.
    cachable = False

    def __init__(
        self,
        cache: Cache | str = "fsspec",
        fs: AbstractFileSystem | None = None,
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        block_size: int = BLOCK_SIZE,
        timeout: float | None = 60,
        *,
        name: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if (fs is None) == (target_protocol is None):
            raise ValueError(
                "give either fs or target_protocol, as 'pagepool::s3://bucket/key' does"
            )
        if block_size < 1:
            raise ValueError("block_size is a number of bytes, from 1 on")
        # No later than when the file system has first read anything.
        self._made_at = 0 if fs else time.time()
        self.fs = fs or fsspec.filesystem(target_protocol, **(target_options or {}))
        self.pool = Cache(cache) if isinstance(cache, str) else cache
        self.block_size, self.timeout, self._name = block_size, timeout, name
        self.sep, self.root_marker = self.fs.sep, self.fs.root_marker
        self._parent = self.fs._parent
        self._strip_protocol = self._strip_both_protocols
        self._warner = Warner()

    def _strip_both_protocols(self, path: Any) -> Any:
        if isinstance(path, list):
            return [self._strip_both_protocols(each) for each in path]
        if isinstance(path, str):
            path = path.removeprefix("pagepool::").removeprefix("pagepool://")
        return self.fs._strip_protocol(path)

    @property
    def transaction(self) -> Any:
        """That of `fs`, to which all writes go."""
        return self.fs.transaction

    def open(self, path: str, mode: str = "rb", *args: Any, **options: Any) -> Any:
        if set(mode) <= set("rbt"):
            return super().open(path, mode, *args, **options)
        return self.fs.open(self._strip_protocol(path), mode, *args, **options)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        return self._open_cached(path, options) or self.fs.open(path, mode, **options)

    def _open_cached(self, path: str, options: dict[str, Any]) -> CachedFile | None:
        # A block size of zero asks for a stream.
        if options.get("block_size") == 0:
            return None
        options = {name: value for name, value in options.items() if name not in BUFFERING}
        try:
            how = encode_options(options)
            source = self._open_source(path, options)
        except UnknownError as unknown:
            self._warner.warn(
                f"a file is not cached if an option of open has {unknown}; "
                "give that to the file system instead, and pass name="
            )
            return None
        except (NoVersionError, ValueError):
            # The file system's own call says whether it takes these options.
            return None
        parts = self._owner_of(source), how, path, source.version, source.size, self.block_size
        return CachedFile(
            self, path, source, hashlib.sha256(_keys.encode(parts)).digest(), **options
        )

    def _open_source(self, path: str, options: dict[str, Any]) -> Source:
        if class_of(self.fs) != HTTP:
            return open_source(self.fs, path, options)
        from pagepool._http import HttpSource

        return HttpSource(self.fs, path, options)

    def _owner_of(self, source: Source) -> object:
        """What all the file systems have in common that may share the blocks of `source`."""
        if self._name is not None:
            return "named", self._name
        kind = class_of(self.fs)
        if kind in (ZIP, TAR) and isinstance(source, FileSource):
            # A tar file has no checksums that would show that it was buffered before a rewrite.
            found = source.pin.stat
            if kind == ZIP or not found or not time_to_settle(found, self._made_at):
                return kind
            if self._made_at:
                return private_token_of(self.fs)
        elif configuration := configuration_of(self.fs):
            return configuration
        self._warner.warn(
            f"what is read from this {type(self.fs).__qualname__} is cached for it alone, since it "
            "cannot be told from others; pass name= to share it"
        )
        return private_token_of(self.fs)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        path = self._strip_protocol(path)
        if "compression" not in options and (file := self._open_cached(path, options)):
            first, last = (
                default if at is None else at + file.size * (at < 0)
                for at, default in ((start, 0), (end, file.size))
            )
            try:
                if 0 <= first < min(last, file.size):
                    return file._fetch_range(first, last)
            except OSError as error:
                # The file system's own call needs no version to last.
                if type(error).__name__ not in ("SourceChangedError", "FileExpired"):
                    raise
            finally:
                file.close()
        # File systems differ in what they make of an empty range, or of one outside the file.
        data: bytes = self.fs.cat_file(path, start=start, end=end, **options)
        return data


def forwarded(name: str) -> Callable[..., Any]:
    def method(self: PagepoolFileSystem, *args: Any, **options: Any) -> Any:
        return getattr(self.fs, name)(*args, **options)

    method.__name__, method.__doc__ = name, getattr(AbstractFileSystem, name).__doc__
    return method


for name in (
    *("ls", "info", "exists", "lexists", "isdir", "isfile", "find", "walk", "glob", "du", "size"),
    *(
        "sizes",
        "expand_path",
        "created",
        "modified",
        "ukey",
        "checksum",
        "sign",
        "invalidate_cache",
    ),
    *("mkdir", "makedirs", "rmdir", "touch", "pipe", "pipe_file", "put", "put_file"),
    *("copy", "cp_file", "mv", "rm", "rm_file", "unstrip_protocol"),
    *("start_transaction", "end_transaction"),
):
    setattr(PagepoolFileSystem, name, forwarded(name))

# For a copy of the package that was not installed with its entry point.
fsspec.register_implementation("pagepool", PagepoolFileSystem, clobber=True)
