"""The Python package as servers use it: with thread pools, asyncio, forks, restarts and exits."""

import asyncio
import io
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
import pytest

import pagepool
from support import DEADLINE, PAGE, clients, ctl, wait_until


def pages(backend, count=2):
    relation = backend.open("pages", create=True)
    relation.extend(count)
    return relation


def test_idle_threads_hold_no_slot(start):
    backend = start(max_backends=3).connect()
    relation, together = pages(backend), threading.Barrier(40, timeout=DEADLINE)

    def request(_):
        together.wait()
        with backend.batch() as batch:
            batch.write(relation, 0)[0] += 1
        together.wait()

    with ThreadPoolExecutor(40) as threads:
        list(threads.map(request, range(40)))
        wait_until(lambda: len(clients()) == 1)
        assert pagepool.connect().open("pages").read_at(0, 1) == bytes([40])


def test_asyncio_moves_batches_between_threads(start):
    backend = start(max_backends=100).connect()
    relation = pages(backend, 20)

    async def count(block):
        batch = await asyncio.to_thread(backend.batch)
        page = await asyncio.to_thread(batch.write, relation, block)
        page[0] += 1
        await asyncio.to_thread(batch.commit)
        return (await asyncio.to_thread(relation.read_at, block * PAGE, 1))[0]

    async def main():
        for expected in range(1, 11):
            assert await asyncio.gather(*map(count, range(20))) == [expected] * 20

    asyncio.run(main())


def test_a_job_waits_for_the_batch_that_an_earlier_job_left_on_its_thread(start):
    backend = start().connect(lock_timeout=0.05)
    relation = pages(backend)

    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        with await asyncio.to_thread(backend.batch) as batch:
            await asyncio.to_thread(batch.write, relation, 0)
            with pytest.raises(pagepool.LockTimeoutError):
                await asyncio.to_thread(relation.read, 0)
            batch.write(relation, 1)
            with pytest.raises(pagepool.UsageError):
                relation.read(1)

    asyncio.run(main())


def test_handles_outlive_a_restart_and_an_open_batch_fails(service):
    service()
    backend = pagepool.connect()
    relation, made = pages(backend), backend.open_loader("made", PAGE, lambda _: b"made")
    relation.write_at(0, b"kept")
    file, batch = relation.file(), backend.batch()
    ctl("restart")
    with pytest.raises(pagepool.DisconnectedError):
        batch.write(relation, 0)
    batch.rollback()
    assert (file.read(4), made.read_at(0, 4)) == (b"kept", b"made")
    ctl("stop")
    with pytest.raises(pagepool.DisconnectedError):
        relation.read(0)


def test_an_inherited_view_keeps_its_bytes(backend, children):
    relation = pages(backend)
    relation.write_at(0, b"\7" * PAGE)
    array = numpy.frombuffer(relation.read(0), numpy.uint8)
    child = children.fork(lambda parent: (parent.recv(), parent.send(int(array.sum()))))
    array = None
    relation.write_at(0, bytes(PAGE))
    child.pipe.send("look")
    assert child.receive() == 7 * PAGE


def test_programs_race_to_start_a_daemon_that_outlives_them(service):
    program = """
import pagepool
backend = pagepool.connect(start={"shared_buffers": "1MB", "shared_memory_type": "memfd"})
counter = backend.open("counter", create=True)
counter.write_at(1, b"x")
with backend.batch() as batch:
    batch.write(counter, 0)[0] += 1
"""
    # A daemon that kept a racer's pipe would keep `communicate` waiting.
    command = [sys.executable, "-c", program]
    racers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(8)]
    assert all(racer.communicate(timeout=DEADLINE) and racer.returncode == 0 for racer in racers)
    status = json.loads(ctl("status", "--json"))
    assert "1min" in json.dumps(status["settings"])
    ctl("set", "idle_timeout=1s")
    wait_until(lambda: Path("data/counter").read_bytes() == b"\x08x")
    with pytest.raises(pagepool.UsageError, match="shared_bufers"):
        pagepool.connect(start={"shared_bufers": "1MB"})


EXIT = """
import sys, threading, time, pagepool
backend = pagepool.start(lock_timeout="1h").connect() if {own_daemon} else pagepool.connect()
pages = backend.open("pages", create=True)
pages.resize(500 * 8192)
made = backend.open_loader("made", 1 << 30, lambda run: time.sleep(0.0005) or b"x")
hung = backend.open_loader("hung", 8192, lambda run: time.sleep(3600))
view, batch = pages.read(0), backend.batch()
batch.write(pages, 1)
def forever(step):
    def work():
        for block in range(2, 1 << 17):
            started.release()
            step(block)
    threading.Thread(target=work, daemon=True).start()
    started.acquire()
started = threading.Semaphore(0)
forever(lambda block: pages.write_at(0, b"x"))
forever(lambda block: pages.read(1))
forever(lambda block: hung.read(0))
forever(lambda block: made.read(block))
forever(lambda block: pages.read_at((2 + block % 400) * 8192, 10))
for _ in range(50):
    started.acquire()
sys.exit(7)
"""


@pytest.mark.parametrize("own_daemon", [False, True])
def test_a_program_exits_with_its_own_code_whatever_it_left_running(start, own_daemon):
    start(lock_timeout="1h")
    for _ in range(5):
        command = [sys.executable, "-c", EXIT.format(own_daemon=own_daemon)]
        ended = subprocess.run(command, capture_output=True, timeout=DEADLINE / 3)
        assert (ended.returncode, ended.stderr) == (7, b"")
    ctl("check")


def test_a_failing_origin_is_not_tried_by_one_waiter_after_another(start):
    backend, inside = start().connect(lock_timeout=0.05), threading.Barrier(8, timeout=DEADLINE)

    def origin(_):
        inside.wait()
        raise TimeoutError("no answer")

    made = backend.open_loader("made", PAGE, origin)
    with ThreadPoolExecutor(8) as threads:
        requests = [threads.submit(made.read, 0) for _ in range(8)]
    assert [str(request.exception()) for request in requests] == ["no answer"] * 8


FILE_CALLS = [
    ("readable",), ("writable",), ("seekable",), ("isatty",), ("flush",), ("tell",),
    ("truncate", -1), ("truncate", 3), ("truncate", "3"), ("truncate",), ("seek", -1),
    ("seek", 2), ("seek", 1.5), ("seek", -1, os.SEEK_END), ("seek", 0), ("read", 2), ("read", -5),
    ("write", b"a\nb"), ("write", "text"), ("seek", 9), ("write", b""), ("read",), ("seek", 0),
    ("readline",), ("readline", 0), ("readlines",), ("readinto", b"x"), ("readall",),
]  # fmt: skip


def test_a_relation_file_answers_as_a_real_one(backend):
    def outcome(file, name, *arguments):
        try:
            return getattr(file, name)(*arguments)
        except (OSError, ValueError, TypeError) as error:
            return [isinstance(error, kind) for kind in (OSError, ValueError, TypeError)]

    ours, real = backend.open("file", create=True).file(), io.FileIO("real", "w+")
    for call in [("write", b"one\ntwo"), *FILE_CALLS, ("close",), *FILE_CALLS]:
        if not (real.closed and call[1:] and call[1] in ("3", 1.5, "text", b"x")):
            assert outcome(ours, *call) == outcome(real, *call), call
