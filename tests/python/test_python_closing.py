"""Closing a relation that was opened by path writes its pages, and other threads run meanwhile."""

import gc
import sys
import threading
import time
from pathlib import Path

import pytest

import pagepool
from support import PAGE, run, wait_until

BYTES = b"x" * 32 * PAGE


@pytest.fixture
def turns():
    """Counts the turns of a thread that gets the GIL only when this one gives it up."""
    count, is_over, interval = [0], threading.Event(), sys.getswitchinterval()

    def take_turns():
        while not is_over.is_set():
            count[0] += 1
            time.sleep(0)

    # So that no other object's end gives up the GIL.
    gc.collect()
    sys.setswitchinterval(1000)
    thread = threading.Thread(target=take_turns)
    thread.start()
    yield count
    is_over.set()
    thread.join()
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("way", ["del", "collect", "close", "close with a view"])
def test_other_threads_run_while_a_relation_is_closed(start, turns, way):
    start(trickle_write_batch_size=0)

    def lets_others_run():
        Path("file").write_bytes(bytes(len(BYTES)))
        with pagepool.connect() as backend:
            held = [backend.open_path("file", writable=True)]
            held[0].write_at(0, BYTES)
            _view = held[0].read(0) if way == "close with a view" else None
            if way == "collect":
                held.append(held)
            before = turns[0]
            if way.startswith("close"):
                backend.close()
            else:
                del held
                gc.collect(0 if way == "del" else 2)
            has_run = turns[0] > before
            assert Path("file").read_bytes() == BYTES
        return has_run

    wait_until(lets_others_run)


def test_relations_are_closed_safely_while_the_interpreter_ends(start):
    start(trickle_write_batch_size=0)
    program = """
import gc, pagepool, threading

def churn(name, begun):
    while True:
        cycle = [backend.open_path(name, writable=True)]
        cycle[0].write_at(0, b"churn")
        cycle.append(cycle)
        del cycle
        gc.collect(0)
        begun.set()

backend = pagepool.connect()
for name in "ab":
    begun = threading.Event()
    threading.Thread(target=churn, args=(name, begun), daemon=True).start()
    begun.wait()
"""
    last = """
import pagepool
last = pagepool.connect().open_path("c", writable=True)
last.write_at(0, b"last")
"""
    for name in "abc":
        Path(name).write_bytes(b"....")
    for _ in range(5):
        run(sys.executable, "-c", program)
    run(sys.executable, "-c", last)
    assert Path("c").read_bytes() == b"last"
