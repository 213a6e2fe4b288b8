"""Sums a column of a Parquet file twice on a Dask cluster, with one cache on each node.

Usage: dask_nodes.py URL COLUMN

Two nodes of two workers are played on this machine, by giving each node a directory for its caches.
Real nodes need no such setting. Only `total` uses pagepool.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import fsspec
from distributed import Client, Nanny, Scheduler, SpecCluster
from pyarrow.parquet import ParquetFile

import pagepool

NODES, WORKERS_PER_NODE = 2, 2
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def total(cache: pagepool.Cache, url: str, column: str, group: int) -> float:
    # The cache has travelled as its name, so this is the one on the worker's own node.
    with fsspec.open(f"pagepool::{url}", pagepool={"cache": cache}) as file:
        return sum(ParquetFile(file).read_row_group(group, [column])[column].to_pylist())


def cluster() -> Any:
    home = Path(os.environ.get("PAGEPOOL_CACHE_HOME") or tempfile.gettempdir())
    workers = {}
    for number in range(NODES * WORKERS_PER_NODE):
        environment = {"PAGEPOOL_CACHE_HOME": str(home / f"node-{number % NODES}")}
        options = LOOPBACK | {"nthreads": 1, "env": environment}
        workers[str(number)] = {"cls": Nanny, "options": options}
    return SpecCluster(workers, {"cls": Scheduler, "options": LOOPBACK}, silence_logs=40)


def main(url: str, column: str) -> None:
    cache = pagepool.Cache("parquet", size="256MB")
    with fsspec.open(url) as file:
        groups = range(ParquetFile(file).num_row_groups)
    with cluster() as nodes, Client(nodes) as client:
        for _ in range(2):
            tasks = [client.submit(total, cache, url, column, it, pure=False) for it in groups]
            print("sum", sum(client.gather(tasks)))
        for worker, counters in client.run(cache.stats).items():
            print(f"the node of {worker} has {counters['hits']} hits, {counters['misses']} misses")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
