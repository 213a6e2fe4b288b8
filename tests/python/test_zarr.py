"""The Zarr store."""

import runpy

import pytest
import zarr
from zarr.abc.store import (
    OffsetByteRequest,
    RangeByteRequest,
    Store,
    SuffixByteRequest,
    SupportsSetSync,
)
from zarr.core.buffer import cpu, default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore, WrapperStore
from zarr.testing.store import StoreTests

import pagepool.zarr
from pagepool.zarr import CachedStore


class TestCachedStore(StoreTests):
    store_cls, buffer_cls = CachedStore, cpu.Buffer

    @pytest.fixture
    def store_kwargs(self, tmp_path, cache):
        return {"store": LocalStore(tmp_path), "cache": cache}

    async def get(self, store, key):
        return self.buffer_cls.from_bytes((store._store.root / key).read_bytes())

    async def set(self, store, key, value):
        path = store._store.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(value.to_bytes())

    def test_store_repr(self, store):
        assert str(store) == f"pagepool::{store._store}"

    def test_store_supports_writes(self, store):
        assert store.supports_writes

    def test_store_supports_listing(self, store):
        assert store.supports_listing


@pytest.mark.parametrize("shards", [None, (8,)])
def test_a_write_shows_in_every_store_of_the_array(cache, tmp_path, shards):
    ours, theirs = (CachedStore(LocalStore(tmp_path), cache) for _ in range(2))
    written = zarr.create_array(ours, shape=16, chunks=(2,), shards=shards, dtype="i4")
    read = zarr.open_array(theirs)
    for value in (0, 1, 2, 0):
        written[:5] = value
        assert read[3] == read[3] == value
    assert cache.stats()["hits"] >= 4
    zarr.create_array(ours, shape=3, dtype="i4", overwrite=True)
    assert zarr.open_array(theirs)[:].tolist() == [0, 0, 0]


@pytest.mark.parametrize("shards", [None, (8,)])
def test_a_second_read_needs_no_store(cache, tmp_path, shards):
    zarr.create_array(tmp_path, shape=16, chunks=(2,), shards=shards, dtype="i4")[:] = 7
    array = zarr.open_array(CachedStore(LocalStore(tmp_path), cache))
    assert array[1:5].tolist() == [7] * 4
    (tmp_path / "c").rename(tmp_path / "elsewhere")
    assert array[1:5].tolist() == [7] * 4


def test_nothing_that_a_later_wrapper_forwards_goes_round_the_cache(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(Store, "get_new", lambda self: "by get", raising=False)
    monkeypatch.setattr(WrapperStore, "get_new", lambda self: "past the cache", raising=False)
    monkeypatch.setattr(WrapperStore, "set_sync", lambda self, key, value: None, raising=False)
    store = runpy.run_path(pagepool.zarr.__file__)["CachedStore"](LocalStore(tmp_path), cache)
    assert store.get_new() == "by get"
    assert not isinstance(store, SupportsSetSync)


def test_two_stores_share_nothing(cache):
    for value in (1, 2):
        store = MemoryStore()
        zarr.create_array(store, shape=1, dtype="i4")[0] = value
        assert zarr.open_array(CachedStore(store, cache))[0] == value


async def test_every_range_is_that_of_the_store(cache, tmp_path):
    (tmp_path / "key").write_bytes(b"0123456789")
    inner, prototype = LocalStore(tmp_path), default_buffer_prototype()
    store, places = CachedStore(inner, cache), (0, 3, 10, 20)
    parts = [RangeByteRequest(start, end) for start in places for end in places if start <= end]
    for part in [*parts, *map(OffsetByteRequest, places), *map(SuffixByteRequest, places)] * 2:
        found, expected = [await it.get("key", prototype, part) for it in (store, inner)]
        assert found.to_bytes() == expected.to_bytes(), part


def test_an_error_is_not_taken_for_a_missing_chunk(cache, tmp_path):
    class Failing(LocalStore):
        errors = [ConnectionError("no luck")]

        async def get(self, key, *more):
            if key == "c/0" and self.errors:
                raise self.errors.pop()
            return await super().get(key, *more)

    zarr.create_array(tmp_path, shape=1, dtype="i4")[0] = 7
    array = zarr.open_array(CachedStore(Failing(tmp_path), cache))
    with pytest.raises(ConnectionError):
        array[0]
    assert array[0] == 7
