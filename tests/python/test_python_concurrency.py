"""The Python package with threads, processes and signals."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pagepool
from support import DEADLINE, PAGE, clients, wait_until


def count(backend, counter, times=200):
    for _ in range(times):
        with backend.batch() as batch:
            batch.write(counter, 0).cast("Q")[0] += 1
        with counter.read(0) as page:
            assert page.cast("Q")[0] > 0


def count_with(handles):
    count(*handles)


def one_page(backend):
    relation = backend.open("counter", create=True)
    relation.extend(1)
    return relation


def is_asleep(thread_id):
    return Path(f"/proc/{thread_id}/stat").read_text().rpartition(") ")[2].startswith("S")


def test_threads_share_a_backend_and_give_back_their_slots(backend):
    counter = one_page(backend)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count_with, [(backend, counter)] * 4))
    assert counter.read(0).cast("Q")[0] == 800
    wait_until(lambda: len(clients()) == 1)


def test_a_dropped_relation_stays_dropped_in_another_thread(backend):
    old = one_page(backend)
    old.remove()
    new = one_page(backend)
    with ThreadPoolExecutor(1) as thread, pytest.raises(pagepool.NotFoundError):
        thread.submit(old.remove).result()
    assert new.blocks == 1


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_handles_can_be_sent_to_other_processes(backend, method):
    counter = one_page(backend)
    with multiprocessing.get_context(method).Pool(3) as processes:
        processes.map_async(count_with, [(backend, counter)] * 3, 1).get(DEADLINE)
    assert counter.read(0).cast("Q")[0] == 600


def test_a_forked_child_harms_nothing_and_may_follow(start, children):
    daemon = start()
    backend, following = daemon.connect(), daemon.connect(follow_forks=True)
    counter = one_page(backend)
    counter.write_at(0, b"x")
    page, followed = counter.read(0), following.open("counter")

    def child(_):
        with pytest.raises(pagepool.DisconnectedError, match="fork"):
            counter.read(0)
        assert followed.read(0)[:1] == b"x"
        page.release()
        backend.close()
        daemon.stop()

    children.fork(child).finish()
    assert page[:1] == b"x" and sum(client["pins"] for client in clients()) == 1


def test_a_wait_releases_the_gil_and_any_thread_may_release_a_view(backend):
    counter, writing = one_page(backend), threading.Event()
    views = []

    def writer():
        # A view of this thread's, which the main thread drops while this one waits.
        views.append(other.read(0))
        writing.set()
        counter.write_at(0, b"x")

    other = backend.open("other", create=True)
    other.extend(1)
    with counter.read(0):
        thread = threading.Thread(target=writer)
        thread.start()
        writing.wait(DEADLINE)
        wait_until(lambda: sum(client["pins"] for client in clients()) == 3)
        views.clear()
        other.write_at(0, b"y")
        assert thread.is_alive()
    thread.join()
    assert counter.read_at(0, 1) == b"x"


@pytest.mark.parametrize("obstacle", ["latch", "loader"])
def test_ctrl_c_ends_a_wait(start, children, obstacle):
    start(lock_timeout="1h")
    one_page(pagepool.connect())

    def holder(parent):
        backend = pagepool.connect()
        batch = backend.batch()
        batch.write(backend.open("counter"), 0)
        backend.open_loader("made", PAGE, lambda _: parent.send("held") or parent.recv()).read(0)

    def waiter(parent):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        backend = pagepool.connect()
        made = backend.open_loader("made", PAGE, lambda _: b"")
        relation = made if obstacle == "loader" else backend.open("counter")
        with pytest.raises(KeyboardInterrupt):
            parent.send("waiting")
            relation.read(0)
        parent.send("interrupted")
        assert relation.read(0) == bytes(PAGE)

    first = children.fork(holder)
    assert first.receive() == "held"
    second = children.fork(waiter)
    assert second.receive() == "waiting"
    wait_until(lambda: is_asleep(second.process.pid))
    os.kill(second.process.pid, signal.SIGINT)
    assert second.receive() == "interrupted"
    first.kill()
    second.finish()
