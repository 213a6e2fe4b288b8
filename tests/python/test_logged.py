"""Logged relations from Python, and the B-tree that is built on them."""

import os
import pickle
import random
import subprocess
import sys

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


def test_a_rename_replaces_and_a_pickle_follows_it(backend):
    draft, old = (backend.open(name, create=True, logged=True) for name in ("draft", "report"))
    draft.write_at(0, b"new")
    backend.rename("draft", "report")
    backend.open("draft", create=True).write_at(0, b"next")
    for report in (draft, backend.open("report"), pickle.loads(pickle.dumps(draft))):
        assert report.logged and report.read_at(0, 9) == b"new"
    for fail in (lambda: old.read_at(0, 1), lambda: backend.rename("absent", "report")):
        with pytest.raises(pagepool.NotFoundError):
            fail()


def test_a_relation_that_cannot_be_logged_is_not_left_behind(backend, tmp_path):
    with pytest.raises(pagepool.Error, match="237"):
        backend.open("n" * 250, create=True, logged=True)
    assert not list((tmp_path / "data").glob("*nnn*"))


COMMITS = """
import ctypes, pagepool, sys
backend = pagepool.connect()
try:
    with backend.batch(durable=True) as batch:
        batch.write(backend.open("pages"), 0)[0] = 1
except pagepool.StorageError as error:
    print(isinstance(error, pagepool.NotDurableError))

c = ctypes.CDLL(sys.argv[1])
c.pagepool_error_is_not_durable.restype = ctypes.c_bool
backend, pages, batch = (ctypes.c_void_p() for _ in range(3))
page = ctypes.POINTER(ctypes.c_uint8)()
assert not c.pagepool_connect(None, ctypes.byref(backend))
assert not c.pagepool_open(backend, b"pages", False, ctypes.byref(pages))
assert not c.pagepool_begin(backend, ctypes.byref(batch))
one = ctypes.c_size_t(1)
assert not c.pagepool_batch_write(batch, pages, 0, one, one, ctypes.byref(page))
page[0] = 1
assert c.pagepool_commit_durable(batch)
print(c.pagepool_error_is_not_durable())
"""


@pytest.mark.parametrize("is_committed", [True, False])
def test_a_failed_durable_commit_says_whether_it_stands(start, tmp_path, is_committed):
    start(log_flush_interval="1d", trickle_write_batch_size=0, log_file_size="64kB")
    with pagepool.connect() as backend:
        (tmp_path / "data/pages").write_bytes(bytes(PAGE))
        pages = backend.open("pages", logged=True)
        # Only a relation's first commit has to sync something before it takes effect.
        if is_committed:
            pages.write_at(9, b"first")
        strace = "strace", "-o", "calls", "-e", "inject=fdatasync,fsync:error=EIO"
        said = run(*strace, sys.executable, "-c", COMMITS, BUILD / "libpagepool_c.so")
        assert said.split() == [str(is_committed)] * 2
        assert pages.read_at(0, 2) == bytes([is_committed] * 2)
    ctl("clear-error", "pages")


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
