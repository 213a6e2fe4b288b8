"""Logged relations from Python, and the B-tree that is built on them."""

import os
import random
import subprocess

import pytest

import pagepool
from support import BUILD, PAGE, ctl, run

BTREE = BUILD / "examples/btree"


def test_a_durable_batch_outlives_its_segment(service, tmp_path):
    service(log_flush_interval="1d", trickle_write_batch_size=0)
    with pagepool.connect() as backend:
        pages = backend.open("pages", create=True, checksums=True)
        pages.extend(2)
        with backend.batch(durable=True) as batch:
            batch.write(pages, 1)[:4] = b"kept"
        log = backend.stats()["log"]
        assert log["unflushed_bytes"] == 0 < log["written_bytes"] < 200
    ctl("stop", "-m", "immediate")
    (tmp_path / "data/pages").write_bytes(b"damage".ljust(2 * PAGE, b"\0"))
    service()
    with pagepool.connect() as backend:
        pages = backend.open("pages", logged=True)
        assert pages.logged and pages.checksums and pages.read_at(PAGE, 4) == b"kept"
        with pytest.raises(pagepool.StorageError, match="block 0 of relation"):
            pages.read_at(0, 1)
        assert not backend.open("other", create=True).logged


def test_the_btree_keeps_what_it_acknowledged_through_kills(service, tmp_path):
    service(page_size="4kB")
    acknowledged, order = set(), random.Random(1)
    for turn in range(3):
        loaders = []
        for worker in range(4):
            keys = (f"{order.random():0<200}{turn}{worker}" for _ in range(2000))
            (tmp_path / f"{worker}").write_text("".join(f"{key} {key[::-1]}\n" for key in keys))
            with (tmp_path / f"{worker}").open() as lines:
                loaders.append(
                    subprocess.Popen([BTREE, "load"], stdin=lines, stdout=subprocess.PIPE)
                )
        for loader in loaders:
            acknowledged.update(loader.stdout.readline().decode() for _ in range(100))
        for loader in loaders:
            loader.kill()
            loader.wait()
            acknowledged.update(loader.stdout.read().decode().splitlines(keepends=True))
            loader.stdout.close()
        ctl("stop", "-m", "immediate")
        service(page_size="4kB")
        found = run(BTREE, "list").splitlines(keepends=True)
        assert found == sorted(set(found)) and acknowledged <= set(found)

    key, value = found[500].split()
    assert run(BTREE, "get", key) == value + os.linesep
    run(BTREE, "delete", key)
    assert len(run(BTREE, "list").splitlines()) == len(found) - 1
