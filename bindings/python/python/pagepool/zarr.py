"""Any Zarr 3 store, through a cache.

zarr.open(pagepool.zarr.CachedStore(store, cache))
"""

import asyncio
import dataclasses
import os
import re
import uuid
import weakref
from collections.abc import AsyncGenerator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from zarr.abc.store import (
    ByteRequest,
    OffsetByteRequest,
    RangeByteRequest,
    Store,
    SuffixByteRequest,
)
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from pagepool import _keys
from pagepool.cache import Cache, check_times

# By `id`: the names that were made up for stores.
MADE_UP: dict[int, str] = {}


def innermost(store: Store) -> Store:
    return innermost(store._store) if isinstance(store, WrapperStore) else store


def name_of(store: Store) -> object:
    """What stands for a store's contents. If that cannot be told, a name is made up."""
    kind = _keys.name_of(type(store))
    if isinstance(store, WrapperStore):
        return kind, name_of(store._store)
    if isinstance(store, LocalStore | ZipStore):
        return kind, (store.root if isinstance(store, LocalStore) else store.path).resolve()
    if (
        isinstance(store, FsspecStore)
        and "memory" not in getattr(store.fs, "sync_fs", store.fs).protocol
    ):
        from pagepool.fsspec import endpoint_of

        return kind, endpoint_of(store.fs), store.fs._strip_protocol(store.path)
    if id(store) not in MADE_UP:
        MADE_UP[id(store)] = uuid.uuid4().hex
        weakref.finalize(store, MADE_UP.pop, id(store))
    return MADE_UP[id(store)]


class CachedStore(WrapperStore[Store]):
    """Reads `store` through `cache`. A write goes to the store, and drops the cached bytes.

    A store gives no version of its keys, so a change that is made in another way, or on another
    machine, shows only after `ttl` seconds. Processes share what they read if their stores have the
    same `name`, which is worked out for local, zip and fsspec stores. A reader waits for up to
    `timeout` seconds for a key that another is fetching.
    """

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
        self._name = _keys.encode(name_of(store) if name is None else ("given", name))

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

    def _key(self, kind: str, key: str) -> tuple[object, ...]:
        # Each process has its own copy of a store in memory.
        copy = os.getpid() if isinstance(innermost(self._store), MemoryStore) else None
        return "zarr", self._name, copy, self.cache._generation(self._name), kind, key

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        async def load() -> bytes | None:
            found = await self._store.get(key, prototype, byte_range)
            return None if found is None else found.to_bytes()

        if byte_range is None:
            cache_key = self._key("whole", key)
        elif isinstance(byte_range, RangeByteRequest | OffsetByteRequest | SuffixByteRequest):
            # The ranges of a key share a token, so that one removal puts them all out of reach.
            token = await self.cache.get_or_load_async(self._key("token", key), new_token, self.ttl)
            limits = tuple(map(int, dataclasses.astuple(byte_range)))
            cache_key = ("zarr range", token, type(byte_range).__name__, limits)
        else:
            return await self._store.get(key, prototype, byte_range)
        data = await self.cache.get_or_load_async(cache_key, load, self.ttl, self.timeout)
        return None if data is None else prototype.buffer.from_bytes(data)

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

    @contextmanager
    def _changing(self, *keys: str) -> Iterator[None]:
        """Afterwards, so that no read refills the cache in between, and even if the write fails."""
        try:
            yield
        finally:
            for key in keys:
                self.cache.delete(self._key("whole", key))
                self.cache.delete(self._key("token", key))

    @contextmanager
    def _changing_many(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.cache._advance_generation(self._name)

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
        store = innermost(self._store)
        is_directory = isinstance(store, LocalStore) and (store.root / key).is_dir()
        with self._changing_many() if is_directory else self._changing(key):
            await self._store.delete(key)

    async def delete_dir(self, prefix: str) -> None:
        with self._changing_many():
            await self._store.delete_dir(prefix)

    async def clear(self) -> None:
        with self._changing_many():
            await self._store.clear()


# Later releases of Zarr have a wrapper forward more, such as `get_ranges` and `set_sync`, which
# would go round the cache. These get the plain store's version, which calls ours, or else none.
for method, forwarder in vars(WrapperStore).items():
    is_access = callable(forwarder) and re.match("_?(get|set|delete)", method)
    if is_access and method not in vars(CachedStore):
        setattr(CachedStore, method, getattr(Store, method, None))


async def new_token() -> bytes:
    return os.urandom(16)
