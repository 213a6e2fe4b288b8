"""`pagepool.Cache`: its values, its keys, and where it lives."""

import collections
import dataclasses
import datetime
import decimal
import http.client
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
import pytest

import pagepool
from support import DEADLINE, ROOT, ctl, pool, run, wait_until

Point = collections.namedtuple("Point", "x y")


@dataclasses.dataclass(frozen=True)
class Box:
    size: object


KEYS = [
    *(1, 1.0, True, 1j, "1", b"1", None, -0.0, 0.0, 2**80, "", b"", "\udc80", "k" * 5000),
    *(
        "k" * 5001,
        (1,),
        [1],
        {1},
        frozenset({1}),
        {1: 1},
        ((1,), 1),
        (1, (1,)),
        (1, 1),
        Point(1, 1),
    ),
    *(("a", "bc"), ("ab", "c"), {"a", "b", "c", "d"}, Box(1), Box(True), Path("1"), range(1)),
    *(decimal.Decimal(1), datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), numpy.int64(1)),
    *(numpy.zeros(4), numpy.zeros((2, 2)), numpy.zeros(4, "i8"), numpy.arange(4.0)),
]


def test_values_keep_their_type(cache):
    large = ("é" * 50_000, os.urandom(3_000_000), list(range(9000)))
    for value in (b"", b"x", "", "\udc80é", None, 1.5, bytearray(b"x"), {"a": Box(1)}, *large):
        assert cache.set("key", value)
        found = cache.get("key", "missing")
        assert (type(found), found) == (type(value), value)


def test_arrays_keep_their_dtype_and_shape(cache):
    table = numpy.arange(60_000.0).reshape(200, 300)
    odd = numpy.zeros(3, "i1,f4"), numpy.array([None, 1]), numpy.array(["2020"], "M8[s]")
    for array in (table, table.T, table[::2, 1::3], table[:0], numpy.array(7), *odd):
        cache["key"] = array
        found = cache["key"]
        assert (found.dtype, found.shape) == (array.dtype, array.shape)
        assert numpy.array_equal(found, array) and found.flags.writeable and found.flags.aligned


def test_it_is_used_like_a_dict(cache):
    assert cache.get("key") is None and "key" not in cache
    assert cache.add("key", None) and not cache.add("key", 1)
    assert "key" in cache and cache["key"] is None
    del cache["key"]
    for missing in (cache.__getitem__, cache.__delitem__):
        with pytest.raises(KeyError):
            missing("key")
    cache.set("short", 1, ttl=0.005)
    cache.set("long", b"12", ttl=float("inf"))
    wait_until(lambda: "short" not in cache)
    assert cache["long"] == b"12"
    cache.clear()
    assert "long" not in cache and cache.stats()["entries"] == 0


def test_keys_differ_by_type_and_are_the_same_in_every_process(cache):
    for number, key in enumerate(KEYS):
        assert cache.add(key, number), key
    script = "import pagepool, test_cache as t; c = pagepool.Cache('things'); "
    script += "assert [c[key] for key in t.KEYS] == list(range(len(t.KEYS)))"
    path = f"{Path(__file__).parent}:{os.environ['PYTHONPATH']}"
    run(sys.executable, "-c", script, env=os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": path})


def test_bad_input_is_named(cache):
    endless = []
    endless.append(endless)
    for key, words in ((object(), "key="), (endless, "itself")):
        with pytest.raises(TypeError, match=words):
            cache.get(key)
    cache["key"] = "old"
    with pytest.raises(TypeError, match="pickle"):
        cache["key"] = threading.Lock()
    for bad in (
        lambda: cache.set("key", 1, ttl=-1),
        lambda: cache.get_or_load("key", int, timeout=float("nan")),
        lambda: pagepool.Cache("../up"),
        lambda: pagepool.Cache("things", size="much"),
        lambda: pagepool.Cache("things", size=100),
    ):
        with pytest.raises(pagepool.UsageError):
            bad()
    assert cache["key"] == "old"


def test_a_value_too_large_to_keep_is_still_returned(cache):
    assert not cache.set("key", bytes(20 << 20))
    assert len(cache.get_or_load("key", lambda: bytes(20 << 20))) == 20 << 20
    assert "key" not in cache


def test_hundreds_of_megabytes():
    cache, array = pagepool.Cache("large", size="320MB"), numpy.arange(32_000_000)
    assert cache.set("key", array) and numpy.array_equal(cache["key"], array)


def test_it_starts_nothing_until_it_is_used_and_is_private(cache, cache_home):
    pickle.loads(pickle.dumps(cache))
    assert not list(cache_home.iterdir())
    cache["key"] = 1
    (own,) = cache_home.iterdir()
    assert own.stat().st_mode & 0o777 == 0o700
    assert "adaptive" in ctl("stats", "-D", own / "things")
    own.chmod(0o777)
    with pytest.raises(pagepool.StorageError, match="alone"):
        pagepool.Cache("things").get("key")


def test_it_starts_its_daemon_again(cache, cache_home):
    cache["key"] = 1
    ctl("stop", "-D", next(cache_home.glob("*/things")))
    assert cache.add("key", 2) and cache["key"] == 2


def test_a_size_makes_a_pool_in_a_running_daemon(start):
    data_dir = start(shared_buffers="4MB").data_dir
    own, guest = pagepool.Cache("own", "1MB", data_dir), pagepool.Cache("guest", data_dir=data_dir)
    for key in range(100):
        own[key] = bytes(50_000)
    guest[0] = b"theirs"
    assert (pool("own")["nbuffers"], pool("own")["policy"]) == (128, "adaptive")
    assert 0 < own.stats()["bytes"] < 1 << 20 and guest.stats()["pool"] == "default"
    assert own.get(0) != guest[0]
    assert "guest" in ctl("top", "--once") and "guest" in ctl("advise", "--seconds", "0.1")


def square(cache, number):
    return cache.get_or_load(number, lambda: (os.getpid(), number**2))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_that_start_at_once_share_it(cache, method):
    with multiprocessing.get_context(method).Pool(4) as workers:
        found = workers.starmap(square, [(cache, number % 5) for number in range(40)], 1)
    assert found == [cache[number % 5] for number in range(40)]
    assert cache.stats()["misses"] == 5


def test_threads_never_see_a_mixed_value(cache):
    def work(seed):
        for step in range(300):
            cache[step % 3] = bytes([seed]) * (seed * 40_000 + step)
            found = cache[step % 3]
            assert found == found[:1] * len(found) and len(found) // 40_000 == found[0]

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(work, range(1, 7)))


@pytest.mark.parametrize("preload", [[], ["--preload"]])
def test_under_gunicorn(tmp_path, preload):
    (tmp_path / "app.py").write_text(
        "import os, pagepool\n"
        "cache = pagepool.Cache('web')\n"
        "cache.get('at import')\n"
        "@cache.memoize\n"
        "def page(path): return os.urandom(8)\n"
        "def app(request, begin):\n"
        "    begin('200 OK', [('Worker', str(os.getpid()))])\n"
        "    return [page(request['PATH_INFO'])]\n"
    )
    pages = {}

    def ask():
        web = http.client.HTTPConnection(*listener.getsockname(), timeout=DEADLINE)
        web.request("GET", "/")
        with web.getresponse() as answer:
            pages[int(answer.headers["Worker"])] = answer.read()
        web.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        flags = f"-m gunicorn app:app --workers 2 --max-requests 1 --bind fd://{listener.fileno()}"
        server = subprocess.Popen(
            [sys.executable, *flags.split(), "--no-control-socket", *preload],
            cwd=tmp_path,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
        try:
            wait_until(lambda: ask() or len(pages) >= 4)
        finally:
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()
    assert [len(page) for page in set(pages.values())] == [8]


def test_with_the_defaults_of_docker():
    container = ROOT / "tests/in-container"
    if subprocess.run([container, "true"], capture_output=True).returncode and not os.getenv("CI"):
        pytest.skip("needs root and the right to mount")
    script = (
        "import os, pagepool, pathlib, subprocess\n"
        "cache = pagepool.Cache('things', size='256MB')\n"
        "cache['key'] = bytes(100 << 20)\n"
        "print(len(cache['key']) >> 20, os.listdir('/dev/shm'))\n"
        "own = next(pathlib.Path(os.environ['PAGEPOOL_CACHE_HOME']).glob('*/things'))\n"
        "subprocess.run([os.environ['PAGEPOOL_BUILD'] + '/ctl', 'stop', '-D', own])\n"
    )
    assert "100 []" in run(container, sys.executable, "-c", script)
