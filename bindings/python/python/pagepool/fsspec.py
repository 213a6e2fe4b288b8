"""Any fsspec file system, through a cache.

fsspec.open("pagepool::s3://bucket/key", s3={...}, pagepool={"cache": cache})
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import fsspec
from fsspec.implementations.chained import ChainedFileSystem
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from pagepool import _keys, _loading
from pagepool._native import CacheLoad, OthersLoad
from pagepool.cache import Cache

BLOCK_SIZE = 1 << 20
# What one request to the file system fetches, at most.
REQUEST_BYTES, REQUEST_BLOCKS = 64 << 20, 256
# The fields of `info` that change with a file's content, in lower case without punctuation.
BY_CONTENT = (
    "etag",
    "generation",
    "versionid",
    "md5",
    "contentmd5",
    "crc32c",
    "crc",
    "sha",
    "digest",
)
BY_TIME = ("mtime", "lastmodified", "modified", "modify", "updated", "created", "datetime")
# A file that was changed within one tick of its clock could change again and keep its time.
KERNEL_TICK, WHOLE_SECONDS = 0.02, 2


def version_of(info: dict[str, Any]) -> str | None:
    """What tells this state of a file from its others. None if nothing does."""
    fields = {"".join(filter(str.isalnum, name.lower())): value for name, value in info.items()}
    known = {name: fields[name] for name in BY_CONTENT + BY_TIME if fields.get(name)}
    if not known or info.get("size") is None:
        return None
    return repr((known, info["size"], info.get("ino")))


def time_to_settle(info: dict[str, Any]) -> float:
    """Seconds until a further change to the file is sure to alter its time."""
    changed = info.get("mtime")
    if not isinstance(changed, int | float):
        return 0
    tick = WHOLE_SECONDS if changed == int(changed) else KERNEL_TICK
    age = time.time() - changed
    return tick - age if -tick < age < tick else 0


def endpoint_of(fs: AbstractFileSystem) -> bytes:
    """A digest of the file system with all its options, so that no secret enters the cache."""

    def describe(value: object) -> object:
        return endpoint_of(value).hex() if isinstance(value, AbstractFileSystem) else repr(value)

    options = {name: it for name, it in fs.storage_options.items() if name != "skip_instance_cache"}
    parts = [type(fs).__module__, type(fs).__qualname__, fs.storage_args, options]
    # An S3 client may have been given its endpoint by the environment.
    parts.append(getattr(getattr(getattr(fs, "_s3", None), "meta", None), "endpoint_url", None))
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=describe).encode()).digest()


class CachedFile(AbstractBufferedFile):  # type: ignore[misc]
    """One version of a file, which is read in aligned blocks."""

    def __init__(
        self, fs: "PagepoolFileSystem", path: str, source: Any, info: dict[str, Any]
    ) -> None:
        self.source, self._details = source, info
        super().__init__(fs, path, "rb", fs.block_size, cache_type="none", size=info["size"])
        self.identity = _keys.encode((endpoint_of(fs.fs), path, version_of(info), self.blocksize))
        # Small reads mostly stay within one block.
        self.latest = -1, b""

    def _key(self, block: int) -> bytes:
        return _keys.shorten(_keys.join(b"F", [self.identity, b"%d" % block]))

    def _fetch_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        first, size = start // self.blocksize, self.blocksize
        blocks = list(self._blocks(first, (end - 1) // size + 1))
        self.latest = first + len(blocks) - 1, blocks[-1]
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
            loads: list[CacheLoad] = []
            with ExitStack() as turns:
                while block + len(loads) < stop and len(loads) < most:
                    turn = cache._take_turn(self._key(block + len(loads)), False)
                    if type(turn) is not CacheLoad:
                        break
                    loads.append(turns.enter_context(turn))
                fetched = self._fetch(block, len(loads)) if loads else []
                for load, data in zip(loads, fetched, strict=True):
                    load.finish(data, None)
            yield from fetched
            block += len(loads)
            # Only now, since two that waited with loads in hand could wait for each other.
            if type(turn) is OthersLoad:
                turn = self._wait_for(block)
            if type(turn) is not CacheLoad:
                yield turn
                block += 1

    def _wait_for(self, block: int) -> Any:
        return _loading.get_or_load(
            self.fs.pool, self._key(block), lambda: self._fetch(block, 1)[0], None, self.fs.timeout
        )

    def _fetch(self, first: int, count: int) -> list[bytes]:
        start, size = first * self.blocksize, self.blocksize
        length = min(count * size, self.size - start)
        self.source.seek(start)
        data = self.source.read(length)
        if len(data) != length:
            raise OSError(f"{self.path} has changed since it was opened; open it again")
        return [data[at : at + size] for at in range(0, length, size)]

    def close(self) -> None:
        super().close()
        self.source.close()


class PagepoolFileSystem(ChainedFileSystem):  # type: ignore[misc]
    """Reads files through `cache`, which is a `pagepool.Cache` or the name of one.

    Each `open` asks the file system for the file's version, so a replaced file is noticed. A file
    for which it gives no version is read without the cache. Everything else goes straight to `fs`.
    A reader waits for up to `timeout` seconds for a block that another is fetching.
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
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if (fs is None) == (target_protocol is None):
            raise ValueError(
                "give either fs or target_protocol, as 'pagepool::s3://bucket/key' does"
            )
        if block_size < 1:
            raise ValueError("block_size is a number of bytes, from 1 on")
        self.fs = fs or fsspec.filesystem(target_protocol, **(target_options or {}))
        self.pool = Cache(cache) if isinstance(cache, str) else cache
        self.block_size, self.timeout = block_size, timeout
        self.sep, self.root_marker = self.fs.sep, self.fs.root_marker
        self._parent = self.fs._parent
        self._strip_protocol = self._strip_both_protocols

    def _strip_both_protocols(self, path: Any) -> Any:
        if isinstance(path, list):
            return [self._strip_both_protocols(each) for each in path]
        if isinstance(path, str):
            path = path.removeprefix("pagepool::").removeprefix("pagepool://")
        return self.fs._strip_protocol(path)

    def _open(self, path: str, mode: str = "rb", block_size: Any = None, **options: Any) -> Any:
        if mode != "rb":
            options.pop("cache_options", None)
            return self.fs._open(path, mode, block_size=block_size, **options)
        self.fs.invalidate_cache(path)
        options |= {"cache_type": "none", "cache_options": None}
        options.pop("autocommit", None)
        options.pop("size", None)
        source = self.fs.open(path, mode, **options)
        try:
            # Where the open file knows its version, that saves a request.
            info = getattr(source, "details", None) or {}
            if version_of(info) is None:
                source, info = self._reopen_with_info(source, path, options)
            if version_of(info) is not None and time_to_settle(info) == 0:
                return CachedFile(self, path, source, info)
        except BaseException:
            source.close()
            raise
        source.close()
        return self.fs.open(path, mode)

    def _reopen_with_info(
        self, source: Any, path: str, options: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """The file with its `info`, which is empty if the file changed while it was opened."""
        before = self.fs.info(path)
        if 0 < (pause := time_to_settle(before)) <= KERNEL_TICK:
            time.sleep(pause)
        source.close()
        source = self.fs.open(path, "rb", **options)
        self.fs.invalidate_cache(path)
        is_same = version_of(before) == version_of(self.fs.info(path))
        return source, before if is_same else {}

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        with self.open(path, "rb", **options) as file:
            if isinstance(file, CachedFile):
                first, last = (
                    default if at is None else at + file.size * (at < 0)
                    for at, default in ((start, 0), (end, file.size))
                )
                if 0 <= first < min(last, file.size):
                    return file._fetch_range(first, last)
        # File systems differ in what they make of an empty range, or of one outside the file.
        data: bytes = self.fs.cat_file(self._strip_protocol(path), start=start, end=end, **options)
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
):
    setattr(PagepoolFileSystem, name, forwarded(name))

# For a copy of the package that was not installed with its entry point.
fsspec.register_implementation("pagepool", PagepoolFileSystem, clobber=True)
