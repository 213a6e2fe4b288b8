"""Generated opens, reads and replacements give through the cache what the source has."""

import contextlib
import dataclasses
import gzip
import io
import os
import pickle
import tarfile
import time
import zipfile

import fsspec
import pytest
import s3fs
from fsspec.implementations.local import LocalFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st

from pagepool.fsspec import PagepoolFileSystem
from servers import WebServer, for_user, s3_server

BLOCK = 4
names = st.sampled_from("ab")
# Few and of few lengths, so that a version comes back, and two have one size.
contents = st.builds(
    lambda seed, size: bytes(range(seed, seed + size)),
    *map(st.sampled_from, ([0, 64, 128], [12, 12, 14])),
)
users = st.sampled_from([0, 0, 1, 2])
puts = st.tuples(st.just("put"), names, contents, st.booleans())
reads = st.tuples(st.just("read"), st.integers(0, 2), st.integers(0, 12), st.integers(1, 9))
others = st.tuples(st.sampled_from(["open", "cat"]), names, users)
programs = st.lists(st.one_of(puts, reads, others), min_size=8, max_size=20)


class Local:
    def __init__(self, cache, directory):
        self.cache, self.directory, self.inner = cache, directory, LocalFileSystem()

    def write(self, path, content, is_in_place):
        """As `rsync -t` does, with the time of the file before."""
        draft = path if is_in_place else path.with_suffix(".new")
        draft.write_bytes(content)
        os.utime(draft, (10**9, 10**9))
        draft.rename(path)

    def put(self, name, content, is_in_place):
        self.write(self.directory / name, content, is_in_place)

    def reach(self, name, user):
        """The file system, the path, the options of `open`, and whose bytes those give."""
        fs = PagepoolFileSystem(self.cache, self.inner, block_size=BLOCK)
        return fs, str(self.directory / name), {}, 0


class Archive(Local):
    def __init__(self, cache, directory, kind):
        super().__init__(cache, directory)
        self.kind = kind

    def put(self, name, content, is_in_place):
        packed = io.BytesIO()
        if self.kind == "zip":
            with zipfile.ZipFile(packed, "w") as archive:
                archive.writestr(zipfile.ZipInfo("member"), content)
        else:
            with tarfile.open(fileobj=packed, mode="w") as archive:
                member = tarfile.TarInfo("member")
                member.size, member.mtime = len(content), 10**9
                archive.addfile(member, io.BytesIO(content))
        data = gzip.compress(packed.getvalue()) if self.kind == "tar.gz" else packed.getvalue()
        self.write(self.directory / f"{name}.{self.kind}", data, is_in_place)

    def reach(self, name, user):
        target = {"fo": str(self.directory / f"{name}.{self.kind}")}
        fs = PagepoolFileSystem(self.cache, None, self.kind[:3], target, BLOCK)
        return fs, "member", {}, 0


class Web:
    def __init__(self, cache, server):
        self.server = server
        self.fs = PagepoolFileSystem(cache, fsspec.filesystem("http"), block_size=BLOCK)

    def put(self, name, content, is_recent):
        self.server.put(name, content, is_recent)

    def reach(self, name, user):
        options = {"headers": {"Authorization": str(user)}} if user else {}
        return self.fs, f"{self.server.url}/{name}", options, user


class Bucket:
    def __init__(self, cache):
        self.other = s3fs.S3FileSystem(skip_instance_cache=True)
        self.other.mkdir("data")
        inner = s3fs.S3FileSystem(skip_instance_cache=True)
        self.fs = PagepoolFileSystem(cache, inner, block_size=BLOCK)

    def put(self, name, content, is_through_cache):
        self.fs.ls("data")
        (self.fs if is_through_cache else self.other).pipe(f"data/{name}", content)

    def reach(self, name, user):
        return self.fs, f"data/{name}", {}, 0


SERVERS = {
    "http": {},
    "http that ignores If-Match": {"obeys_if_match": False},
    "http with times": {"etag": None},
    "http with weak tags": {"etag": "weak"},
    "http as nginx": {"etag": "nginx"},
    "http without ranges": {"has_ranges": False},
}


@pytest.fixture(params=["local", "zip", "tar", "tar.gz", "s3", *SERVERS])
def origin(request, cache, tmp_path):
    if request.param == "s3":
        with s3_server(tmp_path / "log"):
            yield Bucket(cache)
    elif request.param in SERVERS:
        with WebServer(**SERVERS[request.param]) as server:
            yield Web(cache, server)
    else:
        kind = request.param
        yield Local(cache, tmp_path) if kind == "local" else Archive(cache, tmp_path, kind)


@dataclasses.dataclass
class Opened:
    file: object
    name: str
    user: int
    # From the one that it was opened with on.
    versions: list
    reads: list = dataclasses.field(default_factory=list)

    def read(self, start, length):
        is_current, kind = len(self.versions) == 1, type(self.file).__name__
        # One that was opened without the cache does what it would have done anyway.
        if not is_current and kind != "CachedFile":
            return
        try:
            self.file.seek(start)
            self.reads.append((slice(start, start + length), self.file.read(length)))
        except OSError as error:
            assert not is_current and ("changed" in str(error) or "Etag" in str(error))
        except ValueError as error:
            assert "support range" in str(error) and kind == "HTTPFile"
        contents = (for_user(version, self.user) for version in self.versions)
        assert any(all(it[span] == found for span, found in self.reads) for it in contents)


def play(origin, program, stack):
    now, opened = {}, []
    for action, *details in [*(("put", name, bytes(12), False) for name in "ab"), *program]:
        if action == "put":
            origin.put(*details)
            name, now[details[0]] = details[:2]
            for file in opened:
                file.versions += [now[name]] if file.name == name else []
        elif action != "read":
            (fs, path, options, user), name = origin.reach(*details), details[0]
            if action == "cat":
                assert fs.cat_file(path, **options) == for_user(now[name], user)
            else:
                file = stack.enter_context(fs.open(path, **options))
                opened.append(Opened(file, name, user, [now[name]]))
        elif opened:
            opened[-1 - details[0] % len(opened)].read(*details[1:])


def test_generated_programs_read_what_the_source_has(origin, cache):
    @settings(max_examples=settings().max_examples // 6)
    @given(programs)
    def check(program):
        with contextlib.ExitStack() as stack:
            play(origin, program, stack)

    check()
    origin.put("a", bytes(range(12)), False)
    # An archive that is younger than a tick of the clock is not shared yet.
    time.sleep(0.03)
    hits = cache.stats()["hits"]
    for _ in range(2):
        fs, path, *_ = origin.reach("a", 0)
        assert fs.cat_file(path) == bytes(range(12))
    assert cache.stats()["hits"] >= hits + 3


def test_a_server_without_ranges_is_read_through_with_one_request(cache):
    with WebServer(has_ranges=False) as server:
        server.put("a", content := os.urandom(1000))
        fs, path, *_ = Web(cache, server).reach("a", 0)
        with fs.open(path) as file:
            assert b"".join(iter(lambda: file.read(50), b"")) == content
        assert server.fetches == 1


@pytest.mark.parametrize(("etag", "name", "hits"), [("fickle", "a", 0), ("strong", "signed/a", 2)])
def test_a_server_that_answers_each_request_otherwise_can_be_read(cache, etag, name, hits):
    with WebServer(etag) as server:
        server.put("a", b"report")
        fs, path, *_ = Web(cache, server).reach(name, 0)
        for _ in range(2):
            with fs.open(path) as file:
                assert file.read(3) + file.read() == b"report"
    assert cache.stats()["hits"] == hits


def test_a_pickled_file_keeps_the_options_that_it_was_opened_with(cache):
    with WebServer() as server:
        server.put("a", b"report")
        fs, path, options, user = Web(cache, server).reach("a", 7)
        with fs.open(path, **options) as file, pickle.loads(pickle.dumps(file)) as copy:
            assert copy.read() == for_user(b"report", user)


@pytest.mark.parametrize("is_rewritten", [False, True])
def test_an_open_file_outlasts_its_name_but_not_its_bytes(cache, tmp_path, is_rewritten):
    (origin := Local(cache, tmp_path)).put("a", b"old old old ", False)
    fs, path, *_ = origin.reach("a", 0)
    with fs.open(path) as file:
        assert file.read(4) == b"old "
        if is_rewritten:
            origin.put("a", b"new new new ", True)
        origin.put("a", b"another file", False)
        if not is_rewritten:
            assert file.read() == b"old old "
        for _ in range(2 * is_rewritten):
            with pytest.raises(OSError, match="changed"):
                file.read()


def test_lines_are_read_as_from_the_file_itself(cache, tmp_path):
    def read(fs):
        with fs.open(str(tmp_path / "file")) as file:
            return [file.name, *map(file.readline, (2, -1, 0, 99, None, 1))]

    (tmp_path / "file").write_bytes(b"first\nsecond\nthird")
    inner = LocalFileSystem()
    assert read(PagepoolFileSystem(cache, inner, block_size=BLOCK)) == read(inner)


def test_a_transaction_is_that_of_the_file_system(cache, tmp_path):
    fs = PagepoolFileSystem(cache, LocalFileSystem(skip_instance_cache=True))
    for fails, left in ((True, []), (False, ["opened", "piped"])):
        with contextlib.suppress(InterruptedError), fs.transaction:
            with fs.open(f"{tmp_path}/opened", "wt") as file:
                file.write("1")
            fs.pipe(f"{tmp_path}/piped", b"2")
            assert not list(tmp_path.iterdir())
            if fails:
                raise InterruptedError
        assert sorted(path.name for path in tmp_path.iterdir()) == left


class Deciphering(LocalFileSystem):
    cachable = False

    def _open(self, path, mode="rb", **options):
        with super()._open(path, mode) as file:
            return io.BytesIO(for_user(file.read()[1:], self.secret))


def test_an_unknown_file_system_keeps_to_itself_unless_it_is_named(cache, tmp_path):
    def read(secret, **options):
        inner = Deciphering()
        inner.secret = secret
        fs = PagepoolFileSystem(cache, inner, **options)
        return {fs.cat_file(str(tmp_path / "file")) for _ in range(2)}

    (tmp_path / "file").write_bytes(b"_\0")
    os.utime(tmp_path / "file", (10**9, 10**9))
    with pytest.warns(RuntimeWarning, match="name=") as given:
        assert [read(1), read(2)] == [{b"\1"}, {b"\2"}]
    assert len(given) == 2 == cache.stats()["hits"]
    assert read(3, name="same") == read(4, name="same") == {b"\3"}


def test_a_file_whose_size_says_nothing_is_read_without_the_cache(cache):
    fs = PagepoolFileSystem(cache, LocalFileSystem())
    with fs.open(path := "/sys/devices/system/cpu/online") as file:
        assert file.read() == fs.fs.cat_file(path)
