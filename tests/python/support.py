"""What the tests in Python share."""

import ctypes
import json
import multiprocessing
import os
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ["PAGEPOOL_BUILD"])
PAGE = 8192
# When any wait counts as a hang.
DEADLINE = 60


def run(*command, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def ctl(*words):
    return run(BUILD / "ctl", *words)


def drop_privileges():
    """Root gives up its capabilities, and stays the daemon's user."""
    if os.geteuid() == 0:
        header = (ctypes.c_uint32 * 2)(0x20080522, 0)
        assert ctypes.CDLL(None).capset(header, (ctypes.c_uint32 * 6)()) == 0


def pool(name="default"):
    pools = json.loads(ctl("stats", "--json"))["pools"]
    return next(pool for pool in pools if pool["name"] == name)


def clients():
    backends = json.loads(ctl("status", "--json"))["backends"]
    return [backend for backend in backends if backend["kind"] == "client"]


def wait_until(condition):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.002)


class Child:
    """A forked process that runs `work(parent)`, where `parent` is a pipe."""

    def __init__(self, work):
        forking = multiprocessing.get_context("fork")
        self.pipe, theirs = forking.Pipe()
        self.process = forking.Process(target=work, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()

    def receive(self):
        assert self.pipe.poll(DEADLINE), "timed out"
        return self.pipe.recv()

    def kill(self):
        self.process.kill()
        self.process.join()

    def finish(self):
        self.process.join(DEADLINE)
        assert self.process.exitcode == 0


class Children:
    def __init__(self):
        self.live = []

    def fork(self, work):
        self.live = [child for child in self.live if child.process.exitcode is None]
        self.live.append(Child(work))
        return self.live[-1]

    def kill_all(self):
        for child in self.live:
            child.kill()
