"""Parquet and Zarr from S3, in several processes and on two nodes."""

import io
import subprocess
import sys

import numpy
import pandas
import pytest
import s3fs
import zarr

import pagepool
import pagepool.fsspec
from servers import s3_server
from support import DEADLINE, ROOT, run

ROWS, GROUPS = 1_500_000, 24
READER = """
import sys, fsspec, pagepool, pagepool.zarr, pandas, zarr
cache = pagepool.Cache(sys.argv[1], size="128MB")
store = pagepool.zarr.CachedStore(zarr.storage.FsspecStore.from_url("s3://data/array"), cache)
print("ready", flush=True), input()
table = pandas.read_parquet(
    "pagepool::s3://data/table.parquet", storage_options={"pagepool": {"cache": cache}}
)
print(table["amount"].sum(), zarr.open_array(store, mode="r")[:].sum())
"""


class Server:
    def __init__(self, log):
        self.log, self.fs = log, s3fs.S3FileSystem(skip_instance_cache=True)

    def requests(self):
        """Those since the last call."""
        lines = self.log.read_text().splitlines()
        self.log.write_text("")
        return lines


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    log = tmp_path_factory.mktemp("s3") / "log"
    with s3_server(log):
        server, parquet = Server(log), io.BytesIO()
        server.fs.mkdir("data")
        table = pandas.DataFrame({"amount": numpy.arange(ROWS), "noise": numpy.random.rand(ROWS)})
        table.to_parquet(parquet, row_group_size=ROWS // GROUPS)
        server.fs.pipe("data/table.parquet", parquet.getvalue())
        zarr.create_array("s3://data/array", data=numpy.ones((100, 100), "i4"), chunks=(10, 10))
        yield server


def test_four_processes_ask_no_more_than_one(s3):
    def requests_of(count):
        command = sys.executable, "-c", READER, f"for-{count}"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        readers = [subprocess.Popen(command, **pipes) for _ in range(count)]
        assert [reader.stdout.readline() for reader in readers] == ["ready\n"] * count
        s3.requests()
        for reader in readers:
            print(file=reader.stdin, flush=True)
        for reader in readers:
            assert reader.communicate(timeout=DEADLINE)[0] == f"{sum(range(ROWS))} 10000\n"
        return s3.requests()

    one, four = requests_of(1), requests_of(4)
    assert 100 < len(four) <= 1.15 * len(one)


def test_a_replaced_file_is_noticed_at_the_next_open(s3, cache):
    fs = pagepool.fsspec.PagepoolFileSystem(cache, s3fs.S3FileSystem(skip_instance_cache=True))
    for content in (b"first", b"other", b"", b"a longer one"):
        s3.fs.pipe("data/note", content)
        fs.ls("data")
        assert fs.cat_file("data/note") == content
        s3.requests()
        with fs.open("data/note") as file:
            assert file.read() == content
        assert s3.requests() == ["HEAD /data/note"]


def test_each_node_of_a_dask_cluster_fetches_once(s3, cache_home):
    example = ROOT / "bindings/python/examples/dask_nodes.py"
    s3.requests()
    output = run(sys.executable, example, "s3://data/table.parquet", "amount")
    assert output.count(f"sum {sum(range(ROWS))}") == 2
    caches = [pagepool.Cache("parquet", data_dir=it) for it in cache_home.glob("node-*/*/parquet")]
    counters = [cache.stats() for cache in caches]
    assert len(counters) == 2 and all(
        0 < it["entries"] == it["misses"] < it["hits"] for it in counters
    )
    fetches = s3.requests().count("GET /data/table.parquet")
    assert 0 < fetches <= sum(it["misses"] for it in counters)
