"""Any Zarr 3 store, through a cache.

zarr.open(pagepool.zarr.CachedStore(store, cache))
"""

import asyncio
import collections
import contextvars
import dataclasses
import os
import re
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

from zarr.abc.store import (
    ByteRequest,
    OffsetByteRequest,
    RangeByteRequest,
    Store,
    SuffixByteRequest,
)
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from pagepool import _keys, _loading, _stores
from pagepool._loading import Turn
from pagepool._native import CacheLoad
from pagepool._stores import ABSENT, Place
from pagepool._tokens import private_token_of
from pagepool._versions import SourceChangedError
from pagepool._warnings import Warner
from pagepool.cache import Cache, check_times
from pagepool.errors import Error

__all__ = ["CachedStore", "SourceChangedError"]

# A write that was cancelled or has failed may still land. Its key is not cached for these seconds.
QUARANTINE = 600
# Those writes, each with the time at which it is taken to be over.
UNFINISHED: collections.deque[tuple[float, CacheLoad]] = collections.deque(maxlen=1000)


class Index(NamedTuple):
    """The range with which a task has begun to read a shard."""

    place: Place
    view: bytes
    version: object
    is_at_end: bool


# Zarr reads each shard in a task of its own: first its index, and then the chunks that this names.
INDEX: contextvars.ContextVar[Index | None] = contextvars.ContextVar("pagepool shard", default=None)


class CachedStore(WrapperStore[Store]):
    """Reads `store` through `cache`. A write goes to the store, and drops the cached bytes.

    A change that is made in another way, or on another machine, shows only after `ttl` seconds.
    Processes share what they read from local directories, zip files, S3 and HTTP. For any other
    store they do so only if they give it the same `name`. A reader waits for up to `timeout`
    seconds for a key that another is fetching.
    """

    # All that is cached of one place has that place's token in its key, so that one removal puts it
    # out of reach. A write is registered as a load of its place, during which that gets no token.

    def __init__(
        self,
        store: Store,
        cache: Cache,
        ttl: float | None = None,
        *,
        name: str | None = None,
        timeout: float | None = 60,
    ) -> None:
        check_times(ttl, timeout)
        super().__init__(store)
        self.cache, self.ttl, self.timeout = cache, ttl, timeout
        # A read-only twin has another store, which reads what this one does.
        self._name, self._original, self._warner = name, store, Warner()

    def _with_store(self, store: Store) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | {"_store": store}
        return twin

    @classmethod
    async def open(cls, *args: Any, read_only: bool | None = None, **options: Any) -> Self:
        """Takes the arguments of the constructor."""
        opened = cls(*args, **options)
        if read_only not in (None, opened.read_only):
            opened = opened.with_read_only(bool(read_only))
        await opened._ensure_open()
        return opened

    def __repr__(self) -> str:
        return f"CachedStore({self._store!r}, {self.cache!r})"

    def __str__(self) -> str:
        return f"pagepool::{self._store}"

    def _place(self, key: str) -> Place:
        if self._name is None:
            return _stores.place_of(self._store, key)
        return Place(f"named {self._name!r}", key.strip("/"))

    async def _view(self, place: Place, key: str) -> bytes:
        """What all the stores have in common that read the same bytes for `key` as this one."""
        if self._name is not None:
            return _keys.encode(key)
        if view := await _stores.view_of(self._store, place, key):
            return view
        if not _stores.is_private_by_nature(self._store):
            self._warner.warn(
                f"what is read from this {type(self._store).__qualname__} is cached for it alone, "
                "since it cannot be told from others; pass name= to CachedStore to share it"
            )
        return _keys.encode((private_token_of(self._original), key))

    def _token_key(self, place: Place) -> bytes:
        generation = self.cache._generation(place.ancestors())
        return _keys.shorten(b"Zt" + generation + place.encode())

    async def _token(self, place: Place) -> bytes | None:
        """`None` if nothing of the place can be cached now."""
        with suppress(IndexError):
            while UNFINISHED[0][0] < time.monotonic():
                UNFINISHED.popleft()
        if self.cache._is_resting():
            return None
        try:
            found = await _loading.take_turn_async(self.cache, self._token_key(place), self.timeout)
            if type(found) is not Turn:
                return bytes(found)
            with found:
                writes = [write_key(it) for it in (place.encode(), *place.ancestors())]
                if not found.load or self.cache._is_loading(writes):
                    return None
                token = os.urandom(16)
                return token if found.store(token, self.ttl) else None
        except Error as error:
            self.cache._rest_after(error)
            return None

    async def _load(
        self, token: bytes | None, what: object, load: Callable[[], Awaitable[tuple[Any, bool]]]
    ) -> Any:
        """`load` also says whether its result may be kept."""
        # With the ttl, so that no reader gets what another has allowed to grow older.
        key = token and _keys.shorten(b"Zv" + token + _keys.encode((self.ttl, what)))
        found = await _loading.take_turn_async(self.cache, key, self.timeout)
        if type(found) is not Turn:
            return found
        with found:
            value, may_be_kept = await load()
            if may_be_kept:
                found.store(value, self.ttl)
        return value

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        async def fetch() -> tuple[bytes | None, bool]:
            found = await self._store.get(key, prototype, byte_range)
            # A link or the working directory may have changed meanwhile.
            return None if found is None else found.to_bytes(), self._place(key) == place

        is_range = isinstance(byte_range, RangeByteRequest | OffsetByteRequest | SuffixByteRequest)
        if not isinstance(key, str) or byte_range is not None and not is_range:
            return await self._store.get(key, prototype, byte_range)
        place = self._place(key)
        view = await self._view(place, key)
        if byte_range is None:
            data = await self._load(await self._token(place), view, fetch)
        else:
            # Two copies of a shard that go by one name have versions of their own.
            view += b"" if self._name is None else _stores.place_of(self._store, key).encode()
            data = await self._read_range(key, place, view, byte_range, fetch)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def _read_range(
        self,
        key: str,
        place: Place,
        view: bytes,
        part: ByteRequest,
        fetch: Callable[[], Awaitable[tuple[bytes | None, bool]]],
    ) -> Any:
        """The ranges of a key all come from one version of it."""
        is_at_end = isinstance(part, SuffixByteRequest)
        may_be_index = is_at_end or isinstance(part, RangeByteRequest) and part.start == 0
        index = INDEX.get()
        # After an index at the end, a range from the start is the first chunk.
        is_index = may_be_index and (is_at_end or not index or not index.is_at_end)
        if not index or index[:2] != (place, view) or is_index:
            index, is_index = None, may_be_index
        # Whether the caller can have no bytes of an earlier version, so that a new one will do.
        is_first_use = is_index

        async def ask_version() -> tuple[object, bool]:
            nonlocal is_first_use
            is_first_use, found = True, await _stores.version_of(self._store, key)
            return found, found is not None

        async def fetch_of_version() -> tuple[bytes | None, bool]:
            try:
                data, may_be_kept = await fetch()
            finally:
                if await _stores.version_of(self._store, key) != version:
                    raise SourceChangedError.of(f"{key} of {self._store}")
            # A wrapper may read another key than it is asked for.
            return data, may_be_kept and (data is None) == (version == ABSENT)

        limits = type(part).__name__, *map(int, dataclasses.astuple(part))
        for _ in range(2):
            token = await self._token(place)
            version = index.version if index else await self._load(token, (view,), ask_version)
            if version is None:
                break
            try:
                if is_index and _stores.is_outdated(place, version):
                    raise SourceChangedError.of(key)
                data = await self._load(token, (view, version, limits), fetch_of_version)
            except SourceChangedError:
                self._forget(place)
                INDEX.set(None)
                if is_first_use:
                    continue
                raise
            if is_index:
                INDEX.set(Index(place, view, version, is_at_end))
            return data
        INDEX.set(None)
        return (await fetch())[0]

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def _get_many(
        self, requests: Iterable[tuple[str, BufferPrototype, ByteRequest | None]]
    ) -> AsyncGenerator[tuple[str, Buffer | None], None]:
        for request in requests:
            yield request[0], await self.get(*request)

    async def getsize(self, key: str) -> int:
        return await self._store.getsize(key)

    def _forget(self, place: Place, is_directory: bool = False) -> None:
        try:
            if is_directory:
                self.cache._advance_generation(place.encode())
            self.cache._delete(self._token_key(place))
        except Error as error:
            self.cache._rest_after(error)

    @contextmanager
    def _changing(self, *keys: str, is_directory: bool = False) -> Iterator[None]:
        """Forgets them before too, in case this process dies in the middle."""

        def places() -> set[Place]:
            names = [key for key in keys if isinstance(key, str)]
            return {*map(self._place, names), *(_stores.place_of(self._store, it) for it in names)}

        INDEX.set(None)
        before, writes = places(), []
        for place in () if self.cache._is_resting() else before:
            with suppress(Error):
                writes.append(self.cache._begin_load(write_key(place.encode())))
            self._forget(place, is_directory)
        try:
            yield
        except BaseException:
            if not self.read_only:
                UNFINISHED.extend((time.monotonic() + QUARANTINE, write) for write in writes)
            raise
        finally:
            for place in before | places():
                self._forget(place, is_directory)
            writes.clear()

    async def set(self, key: str, value: Buffer) -> None:
        with self._changing(key):
            await self._store.set(key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        with self._changing(key):
            await self._store.set_if_not_exists(key, value)

    async def _set_many(self, values: Iterable[tuple[str, Buffer]]) -> None:
        values = list(values)
        with self._changing(*(key for key, _ in values)):
            await self._store._set_many(values)

    async def delete(self, key: str) -> None:
        # A local store deletes a whole directory by its name.
        with self._changing(key, is_directory=_stores.place_of(self._store, key).is_directory()):
            await self._store.delete(key)

    async def delete_dir(self, prefix: str) -> None:
        with self._changing(prefix, is_directory=True):
            await self._store.delete_dir(prefix)

    async def clear(self) -> None:
        with self._changing("", is_directory=True):
            await self._store.clear()


# Later releases of Zarr have a wrapper forward more, such as `get_ranges` and `set_sync`, which
# would go round the cache. These get the plain store's version, which calls ours, or else none.
for method, forwarder in vars(WrapperStore).items():
    is_access = callable(forwarder) and re.match("_?(get|set|delete)", method)
    if is_access and method not in vars(CachedStore):
        setattr(CachedStore, method, getattr(Store, method, None))


def write_key(place: bytes) -> bytes:
    return _keys.shorten(b"Zw" + place)
