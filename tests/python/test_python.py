"""The Python package, in one process."""

import gc
import io
import itertools
import os
import random
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

import pagepool
from support import PAGE, ROOT, clients, run, wait_until


def numbered(backend, pages):
    relation = backend.open("numbered", create=True)
    relation.write_at(0, b"".join(bytes([block]) * PAGE for block in range(pages)))
    return relation


def test_scattered_blocks_are_prefetched_and_streamed(backend, tmp_path):
    (tmp_path / "file").write_bytes(b"".join(bytes([block]) * PAGE for block in range(200)))
    pages = backend.open_path(tmp_path / "file")
    assert pages.prefetch_blocks(numpy.array([9, 3, 9, 200])) == 2
    assert pages.prefetch_blocks(block for block in (3, 4)) == 1
    endless = (block * 7 % 200 for block in itertools.count())
    seen = [(block, page[0]) for block, page in itertools.islice(pages.stream(endless), 300)]
    assert seen == [(step * 7 % 200,) * 2 for step in range(300)]
    for bad in ([-1], [200]):
        with pytest.raises(pagepool.OutOfRangeError):
            list(pages.stream(bad))


def test_a_batch_commits_or_rolls_back_whole(backend):
    pages = numbered(backend, 3)
    with backend.batch() as batch:
        late = batch.write(pages, 0)
        late[0:2], part = b"hi", late[0:1]
        batch.write(backend.open("numbered"), 0)[2] = ord("!")
        batch.write_at(pages, PAGE - 1, b"ab")
        assert batch.read(pages, 0)[:3] + batch.read(pages, 0)[-1:] == b"hi!a"
    with pytest.raises(KeyError), backend.batch() as batch:
        batch.write(pages, 0)[0:2] = b"no"
        batch.write_at(pages, PAGE, b"no")
        raise KeyError
    part[0] = 0
    with pytest.raises(ValueError, match="released"):
        late[0] = 0
    with pytest.raises(pagepool.UsageError, match="ended"):
        batch.write(pages, 0)
    backend.batch().write(pages, 0)[0] = 0
    assert pages.read_at(0, 3) + pages.read_at(PAGE - 1, 3) == b"hi!ab\1"


def test_a_read_is_the_frame_itself(backend):
    pages = numbered(backend, 2)
    with pages.read(1) as page:
        first, second = (numpy.frombuffer(view, numpy.uint8) for view in (page, pages.read(1)))
        assert page.readonly and not first.flags.writeable
    assert first.ctypes.data == second.ctypes.data and first.sum() == PAGE
    assert clients()[0]["pins"] == 2
    del first, second
    assert clients()[0]["pins"] == 0


@pytest.mark.parametrize(
    "keep",
    [
        lambda page: page[:16],
        lambda page: page.cast("B"),
        lambda page: numpy.frombuffer(page, numpy.uint8)[:16],
        lambda page: numpy.ndarray(16, numpy.uint8, page),
    ],
)
def test_a_kept_view_never_shows_another_page(start, keep):
    daemon = start(shared_buffers="32kB")
    with daemon.connect() as backend:
        pages = numbered(backend, 20)
        with pages.read(7) as page:
            kept = keep(page)
    del page, pages, backend
    gc.collect()
    with daemon.connect(lock_timeout=0.01) as other:
        pages = other.open("numbered")
        assert [pages.read(block)[0] for block in range(8, 20)] == list(range(8, 20))
        with pytest.raises(pagepool.LockTimeoutError):
            pages.truncate(0)
    daemon.stop()
    assert bytes(kept[:16]) == b"\7" * 16


def test_failures_are_exceptions_of_their_kind(start):
    with pytest.raises(ConnectionError, match="ctl start"):
        pagepool.connect()
    with pytest.raises(ValueError, match="shared_buffers"):
        start(shared_buffers="lots")
    daemon = start(shared_buffers="32kB", autoprewarm=False)
    backend = daemon.connect()
    pages = numbered(backend, 5)
    for error, call in [
        (FileNotFoundError, lambda: backend.open("absent")),
        (ValueError, lambda: backend.open("../out", create=True)),
        (ValueError, lambda: pagepool.connect(lock_timeout=float("nan"))),
        (ValueError, lambda: backend.open_path("data/numbered").extend(1)),
        (ValueError, lambda: daemon.connect().batch().write(pages, 0)),
        (IndexError, lambda: pages.read(5)),
        (IndexError, lambda: pages.read(-1)),
        (IndexError, lambda: pages.read(1 << 32)),
        (pagepool.ExhaustedError, lambda: list(map(pages.read, range(5)))),
    ]:
        with pytest.raises(error) as raised:
            call()
        assert isinstance(raised.value, pagepool.Error)
    assert pages.read_at(4 * PAGE, 1 << 60) == b"\4" * PAGE
    backend.close()
    with pytest.raises(pagepool.DisconnectedError, match="closed"):
        pages.read(0)
    assert clients() == []


def test_a_file_object_behaves_as_a_file(backend, tmp_path):
    choices = random.Random(1)
    with (
        backend.open("file", create=True).file() as ours,
        (tmp_path / "real").open("w+b", buffering=0) as real,
    ):
        for _ in range(500):
            size = choices.choice([0, 1, 300, PAGE, 20_000])
            name, *arguments = choices.choice(
                [
                    ("write", choices.randbytes(size)),
                    ("read", size),
                    ("read",),
                    ("readline",),
                    ("readline", size),
                    ("readinto", bytearray(size)),
                    ("seek", choices.randrange(50_000)),
                    ("seek", size, choices.choice([io.SEEK_CUR, io.SEEK_END])),
                    ("truncate", choices.randrange(50_000)),
                    ("tell",),
                ]
            )
            assert getattr(ours, name)(*arguments) == getattr(real, name)(*arguments), name
    with pytest.raises(ValueError, match="closed"):
        ours.read()
    archive = backend.open("archive", create=True)
    with zipfile.ZipFile(archive.file(), "w") as writer:
        writer.writestr("greeting", "hello")
    assert zipfile.ZipFile(archive.file()).read("greeting") == b"hello"


def test_a_loader_is_called_once_for_a_run(backend):
    source, calls = numbered(backend, 4), []

    def load(run):
        calls.append(run)
        if run == 2:
            raise ZeroDivisionError
        return bytes(3 * PAGE) if run == 3 else numpy.full(PAGE + 1, source.read(run)[0] + 1, "u1")

    made = backend.open_loader("made", 8 * PAGE, load, run_pages=2)
    old = made.read(2)
    assert (made.read_at(3 * PAGE, 2), calls) == (b"\2\0", [1])
    source.write_at(PAGE, b"\x09")
    made.invalidate(2, 3)
    assert (made.read(2)[0], old[0], calls) == (10, 2, [1, 1])
    with pytest.raises(ZeroDivisionError):
        made.read(4)
    with pytest.raises(pagepool.UsageError, match="gave 24576 bytes"):
        made.read(6)
    assert not made.file().writable()
    # The second answer replaces the whole run.
    assert backend.stats()["pools"][0]["reads"] == 4 + 2 + 2


def test_a_handle_calls_its_own_loader_and_a_cycle_through_it_is_collected(start):
    class Dataset:
        def __init__(self, backend, byte):
            self.byte = byte
            self.pages = backend.open_loader("made", 2 * PAGE, self.load)

        def load(self, _):
            return self.byte

    backend = start().connect()
    first, second = Dataset(backend, b"a"), Dataset(backend, b"b")
    assert first.pages.read_at(0, 1) + second.pages.read_at(PAGE, 1) == b"ab"
    del backend, first, second
    gc.collect()
    assert clients() == []


def test_a_daemon_needs_nothing_installed_and_ends_with_its_program():
    program = (
        "import pagepool; daemon = pagepool.start(shared_buffers='1MB');"
        "daemon.connect().open('a', create=True).extend(1); print(daemon.pid, daemon.data_dir)"
    )
    pid, data_dir = run(sys.executable, "-c", program, env=os.environ | {"PATH": ""}).split()
    assert not any(map(os.path.exists, [f"/proc/{pid}", data_dir]))


def test_four_workers_decode_each_chunk_once():
    table = run(sys.executable, ROOT / "bindings/python/examples/shared_chunks.py", "8")
    assert [int(row.split("|")[2]) for row in table.splitlines()[2:]] == [4 * 8, 8]


def test_the_stubs_match_the_module(tmp_path):
    environment = os.environ | {"MYPYPATH": os.environ["PYTHONPATH"]}
    check = "mypy.stubtest", "--mypy-config-file", ROOT / "mypy.ini", "pagepool._native"
    report = run(sys.executable, "-m", *check, env=environment, cwd=tmp_path)
    assert "Success" in report


def test_a_relation_is_closed_with_its_object(backend, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    backend.open_path(path, writable=True).write_at(0, b"our")
    with path.open("ab") as file:
        file.write(b" and theirs")
    assert backend.open_path(path).read_at(0, 100) == b"our and theirs"


def test_a_relation_outlives_the_reclaiming_of_its_entry(start):
    with start(max_relations=1).connect() as backend:
        with ThreadPoolExecutor(1) as thread:
            first = thread.submit(backend.open, "first", create=True).result()
            thread.submit(first.write_at, 0, b"kept").result()
        wait_until(lambda: len(clients()) == 1)
        backend.open("second", create=True)
        assert first.read_at(0, 4) == b"kept"
