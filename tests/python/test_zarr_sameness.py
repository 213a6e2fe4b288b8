"""Generated writes and reads of two arrays give through the cache what they give without it."""

import asyncio
import contextlib
import itertools
import threading

import numpy
import pytest
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from pagepool.zarr import CachedStore
from servers import for_user, s3_server

SIZE, PROTOTYPE = 8, default_buffer_prototype()
FILES = AsyncFileSystemWrapper(LocalFileSystem(auto_mkdir=True), asynchronous=True)
# The ways to reach an array in the working directory, as a store and a path in that.
ROUTES = [
    lambda here: (LocalStore(here / "group/array"), ""),
    lambda here: (LocalStore(here / "group"), "array"),
    lambda here: (LocalStore("group"), "array"),
    lambda here: (LocalStore(here.parent / "current/group"), "array"),
    lambda here: (FsspecStore(FILES, path="group/array"), ""),
    lambda here: (WrapperStore(LocalStore(here / "group")), "array"),
]
spans = st.tuples(st.integers(0, SIZE - 1), st.integers(1, 4)).map(lambda it: slice(it[0], sum(it)))
actions = st.sampled_from(["read"] * 4 + ["write"] * 3 + ["create"])
steps = st.tuples(
    actions, st.integers(0, 1), st.sampled_from(range(len(ROUTES))), spans, st.integers(0, 3)
)
quick = settings(max_examples=settings().max_examples // 6)


def create(store, path, shards):
    shape = {"shape": SIZE, "chunks": (2,), "shards": shards, "dtype": "u1"}
    return zarr.create_array(store, name=path, compressors=None, overwrite=True, **shape)


def play(program, top, shards, wrap):
    results, stores = [], {}
    for action, number, route, span, value in [
        *(("create", number, 0, None, None) for number in (0, 1)),
        *program,
    ]:
        (here := top / str(number)).mkdir(parents=True, exist_ok=True)
        (top / "current").unlink(missing_ok=True)
        (top / "current").symlink_to(here)
        with contextlib.chdir(here):
            store, path = ROUTES[route](here)
            # A store with a relative path or a link is kept from one array to the next.
            store = stores.setdefault(str(store), wrap(store))
            if action == "create":
                create(store, path, shards)
            elif action == "write":
                zarr.open_array(store, path=path)[span] = value
            else:
                results.append(zarr.open_array(store, path=path, mode="r")[span].tolist())
    return results + [zarr.open_array(top / it / "group/array")[:].tolist() for it in "01"]


@pytest.mark.parametrize("shards", [None, (4,)])
def test_generated_programs_give_the_same_results(cache, tmp_path, shards):
    tops = (tmp_path / str(number) for number in itertools.count())

    @quick
    @given(st.lists(steps, min_size=8, max_size=16))
    def check(program):
        cached = play(program, next(tops), shards, lambda store: CachedStore(store, cache))
        assert cached == play(program, next(tops), shards, lambda store: store)

    check()
    assert cache.stats()["hits"] > cache.stats()["misses"] / 2


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_one_read_of_a_shard_that_others_rewrite_has_one_version(cache, index_location):
    shards = {"shape": (SIZE,), "index_location": index_location}

    @quick
    @given(st.lists(st.tuples(st.booleans(), spans, st.integers(0, 3)), min_size=8, max_size=20))
    def check(program):
        store, versions = MemoryStore(), [numpy.zeros(SIZE)]
        writer = create(store, "", shards)
        reader = zarr.open_array(CachedStore(store, cache))
        for writes, span, value in program:
            if writes:
                writer[span] = value
                versions.append(writer[:])
                continue
            try:
                found = reader[span]
            except OSError as error:
                assert "changed" in str(error)
                assert (reader[span] == versions[-1][span]).all()
            else:
                assert any((found == version[span]).all() for version in versions)

    check()


def test_two_endpoints_share_nothing(cache, tmp_path):
    def store():
        return FsspecStore.from_url("s3://data/array", {"skip_instance_cache": True})

    for value in (1, 2):
        with s3_server(tmp_path / "log"):
            zarr.core.sync.sync(store().fs._mkdir("data"))
            create(store(), "", (4,))[:] = value
            for _ in range(2):
                (tmp_path / "log").write_text("")
                assert zarr.open_array(CachedStore(store(), cache))[0] == value
            assert (tmp_path / "log").read_text() == ""


class Deciphering(WrapperStore):
    def __init__(self, store, secret):
        super().__init__(store)
        self.secret = secret

    async def get(self, key, prototype, byte_range=None):
        found = await self._store.get(key, prototype, byte_range)
        return prototype.buffer.from_bytes(for_user(found.to_bytes(), self.secret))


async def read(store):
    return (await store.get("key", PROTOTYPE)).to_bytes()


async def test_a_wrapper_keeps_to_itself_unless_it_is_named(cache, tmp_path):
    def store(secret, **options):
        return CachedStore(Deciphering(LocalStore(tmp_path), secret), cache, **options)

    (tmp_path / "key").write_bytes(b"\0")
    first = store(1)
    with pytest.warns(RuntimeWarning, match="name=") as given:
        assert [await read(it) for it in (first, store(2), first)] == [b"\1", b"\2", b"\1"]
    assert len(given) == 2
    assert await read(store(3, name="same")) == await read(store(4, name="same")) == b"\3"
    await CachedStore(LocalStore(tmp_path), cache).set("key", PROTOTYPE.buffer.from_bytes(b"\2"))
    assert await read(first) == b"\3"


async def test_a_reader_gets_nothing_that_was_kept_for_longer_than_it_allows(cache, tmp_path):
    for value, ttl in ((b"old", None), (b"new", 60)):
        (tmp_path / "key").write_bytes(value)
        assert await read(CachedStore(LocalStore(tmp_path), cache, ttl)) == value


def test_a_replaced_zip_file_is_noticed(cache, tmp_path):
    for value in (1, 2):
        with ZipStore(tmp_path / "array.zip", mode="w") as store:
            create(store, "", None)[:] = value
        store = CachedStore(ZipStore(tmp_path / "array.zip"), cache)
        assert zarr.open_array(store, mode="r")[0] == value


async def test_a_write_that_lands_after_it_was_cancelled_is_seen(cache, tmp_path):
    may_land, has_landed = threading.Event(), threading.Event()

    class Slow(LocalStore):
        async def set(self, key, value):
            def write():
                may_land.wait()
                (self.root / key).write_bytes(value.to_bytes())
                has_landed.set()

            await asyncio.to_thread(write)

    (tmp_path / "key").write_bytes(b"old")
    reader, new = CachedStore(LocalStore(tmp_path), cache), PROTOTYPE.buffer.from_bytes(b"new")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(CachedStore(Slow(tmp_path), cache).set("key", new), 0.1)
    assert await read(reader) == b"old"
    may_land.set()
    has_landed.wait()
    assert await read(reader) == b"new"


def test_a_write_whose_process_is_killed_is_seen(cache, tmp_path, children):
    def write(parent):
        class Doomed(LocalStore):
            async def set(self, key, value):
                parent.send(None), parent.recv()
                (self.root / key).write_bytes(b"new")
                parent.send(None), parent.recv()

        asyncio.run(CachedStore(Doomed(tmp_path), cache).set("key", None))

    (tmp_path / "key").write_bytes(b"old")
    reader = CachedStore(LocalStore(tmp_path), cache)
    assert asyncio.run(read(reader)) == b"old"
    (writer := children.fork(write)).receive()
    assert asyncio.run(read(reader)) == b"old"
    writer.pipe.send(None), writer.receive(), writer.kill()
    assert asyncio.run(read(reader)) == b"new"
