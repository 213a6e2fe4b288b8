"""The fsspec file system."""

import itertools
import os
import pickle

import fsspec
import pytest
from fsspec.tests import abstract

from pagepool.fsspec import PagepoolFileSystem


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, cache):
        return PagepoolFileSystem(cache, fsspec.filesystem("file", auto_mkdir=True))

    @pytest.fixture
    def fs_path(self, tmp_path_factory):
        return str(tmp_path_factory.mktemp("remote"))


class TestCopy(abstract.AbstractCopyTests, Fixtures): ...


class TestGet(abstract.AbstractGetTests, Fixtures): ...


class TestPut(abstract.AbstractPutTests, Fixtures): ...


class TestOpen(abstract.AbstractOpenTests, Fixtures): ...


class TestPipe(abstract.AbstractPipeTests, Fixtures): ...


@pytest.mark.parametrize("protocol", ["file", "memory"])
def test_every_range_is_that_of_the_file_system(cache, tmp_path, protocol):
    inner, path = fsspec.filesystem(protocol), str(tmp_path / "file")
    fs = pickle.loads(pickle.dumps(PagepoolFileSystem(cache, inner, block_size=100)))
    fs.pipe(path, os.urandom(250))
    places = None, 0, 1, 99, 100, 101, 249, 250, 300, -1, -100, -250, -300

    def outcome(fs, start, end):
        try:
            return fs.cat_file(path, start, end)
        except (ValueError, OSError) as error:
            return type(error)

    for start, end in itertools.product(places, places):
        assert outcome(fs, start, end) == outcome(inner, start, end), (start, end)
    assert cache.stats()["misses"] == 3 < cache.stats()["hits"]


def test_a_rewritten_file_is_noticed_at_once(cache, tmp_path):
    path = tmp_path / "file"
    for number in range(10):
        path.write_text(f"version {number}")
        with fsspec.open(f"pagepool::file://{path}", "rt", pagepool={"cache": cache}) as file:
            assert file.read() == f"version {number}"
    with pytest.raises(FileNotFoundError):
        fsspec.open(f"pagepool::file://{path}.gone", pagepool={"cache": cache}).open()
