"""gunicorn and an asyncio service under load, through kills, a reload and daemon restarts."""

import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import pagepool
from support import DEADLINE, PAGE, ctl, wait_until

HERE = Path(__file__).parent
ACCOUNTS, CHUNKS = 8, 500


class Gunicorn:
    def __init__(self, listener):
        flags = f"--preload --workers 3 --threads 8 --bind fd://{listener} --no-control-socket"
        command = [
            sys.executable,
            "-m",
            "gunicorn",
            *flags.split(),
            "--pythonpath",
            HERE,
            "web_app:wsgi",
        ]
        self.process = subprocess.Popen(command, pass_fds=[listener], start_new_session=True)

    def workers(self):
        pid = self.process.pid
        return set(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))

    def replace(self, pid, sign):
        wait_until(lambda: len(self.workers()) == 3)
        old = self.workers()
        os.kill(pid or min(old), sign)
        wait_until(
            lambda: len(self.workers() - old) == (3 if pid else 1) and len(self.workers()) == 3
        )

    def kill_a_worker(self):
        self.replace(None, signal.SIGKILL)

    def reload(self):
        self.replace(self.process.pid, signal.SIGHUP)

    def end(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Asyncio:
    """Two processes on one socket, and what a supervisor would do for them."""

    def __init__(self, listener):
        self.listener = listener
        self.processes = [self.started(), self.started()]

    def started(self):
        command = [sys.executable, HERE / "web_app.py", str(self.listener)]
        return subprocess.Popen(command, pass_fds=[self.listener])

    def kill_a_worker(self):
        self.processes[0].kill()
        self.processes.pop(0).wait()
        self.processes.append(self.started())

    def reload(self):
        self.kill_a_worker()
        self.kill_a_worker()

    def end(self):
        for process in self.processes:
            process.kill()
            process.wait()


class Load:
    """Clients that check every answer, and note when each request that failed began and ended."""

    def __init__(self):
        self.outcomes, self.failures = Counter(), []
        self.lock, self.is_over = threading.Lock(), False

    def request(self, path, expected):
        began, answer = time.monotonic(), b""
        with socket.socket(socket.AF_UNIX) as client, suppress(ConnectionError):
            client.settimeout(DEADLINE)
            client.connect("web.sock")
            client.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
            answer = client.makefile("rb").read()
        status, body = answer[9:12], answer.partition(b"\r\n\r\n")[2]
        outcome = "cut" if not body else {b"200": "right", b"503": "refused"}[status]
        assert outcome != "right" or body == expected, path
        with self.lock:
            self.outcomes[outcome] += 1
            self.outcomes[outcome, path[:5]] += 1
            if outcome != "right":
                self.failures.append((outcome, began, time.monotonic(), body))

    def run(self, seed):
        choices = random.Random(seed)
        while not self.is_over:
            chunk = choices.randrange(CHUNKS)
            self.request(f"/chunk/{chunk}", b"%8d" % chunk**2)
            self.request("/move/{}/{}".format(*choices.sample(range(ACCOUNTS), 2)), b"moved")
            self.request("/total", b"0")


@pytest.mark.parametrize("kind", [Gunicorn, Asyncio])
def test_no_answer_is_wrong_and_only_an_absent_daemon_fails_a_request(service, kind):
    service()
    accounts = pagepool.connect().open("accounts", create=True)
    accounts.extend(ACCOUNTS)
    listener = socket.create_server("web.sock", family=socket.AF_UNIX)
    server, load, excuses = kind(listener.fileno()), Load(), []

    def go_on():
        wanted = load.outcomes["right"] + 200
        wait_until(lambda: load.outcomes["right"] > wanted or any(it.done() for it in clients))

    @contextmanager
    def excusing(outcome):
        began = time.monotonic()
        yield
        excuses.append((outcome, began, time.monotonic()))
        go_on()

    with listener, ThreadPoolExecutor(12) as threads:
        clients = [threads.submit(load.run, seed) for seed in range(12)]
        try:
            go_on()
            for _ in range(3):
                # A worker's own requests end with it.
                with excusing("cut"):
                    server.kill_a_worker()
            with excusing("refused"):
                ctl("restart")
            with excusing("cut"):
                server.reload()
            with excusing("refused"):
                ctl("stop")
                wait_until(lambda: load.outcomes["refused", "/chun"] > 0)
                service()
            with excusing("cut"):
                server.kill_a_worker()
        finally:
            load.is_over = True
            errors = [client.exception() for client in clients]
            server.end()
    assert errors == [None] * 12
    for outcome, began, ended, body in load.failures:
        assert any(it == outcome and began < to and at < ended for it, at, to in excuses), body
    moves = sum(memoryview(accounts.read_at(n * PAGE, 16)).cast("q")[1] for n in range(ACCOUNTS))
    assert 0 <= moves - load.outcomes["right", "/move"] <= load.outcomes["cut", "/move"]
    ctl("check")
