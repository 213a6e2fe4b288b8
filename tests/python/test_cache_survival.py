"""A cache never makes a working program hang or fail."""

import asyncio
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context

import pytest

import pagepool
from support import DEADLINE, clients, ctl, pool, run, wait_until


def in_child(children, work):
    return children.fork(lambda parent: parent.send(work())).receive()


def link_of_chain(caches, barrier, number, needs):
    def load():
        barrier.wait()
        needs is None or caches[needs % len(caches)].get_or_load(needs, lambda: needs)
        return number

    return caches[number % len(caches)].get_or_load(number, load)


@pytest.mark.parametrize(("length", "names"), [(2, "a"), (7, "a"), (4, "ab")])
def test_a_ring_of_loads_ends_among_processes(children, length, names):
    caches = [pagepool.Cache(name, "1MB") for name in names]
    barrier = get_context("fork").Barrier(length)

    def fork(number):
        needs = (number + 1) % length
        return children.fork(lambda it: it.send(link_of_chain(caches, barrier, number, needs)))

    assert [child.receive() for child in list(map(fork, range(length)))] == list(range(length))


async def test_a_ring_of_tasks_ends_while_each_waits_for_something_else_too(cache):
    barrier, is_over = asyncio.Barrier(3), asyncio.Event()
    slow = asyncio.create_task(cache.get_or_load_async("slow", is_over.wait))

    async def link(number):
        async def load():
            await barrier.wait()
            aside = asyncio.create_task(cache.get_or_load_async("slow", is_over.wait))
            await cache.get_or_load_async((number + 1) % 3, lambda: asyncio.sleep(0))
            aside.cancel()

        await cache.get_or_load_async(number, load)

    await asyncio.wait_for(asyncio.gather(*map(link, range(3))), DEADLINE)
    is_over.set()
    await slow


def test_a_chain_of_loads_that_is_no_ring_loads_each_key_once(cache):
    loads, begun = [], [threading.Event() for _ in range(4)]

    def ask(number):
        def load():
            loads.append(number)
            begun[number].set()
            return ask(number - 1) if number else begun[3].wait(DEADLINE) and time.sleep(0.5)

        return cache.get_or_load(number, load)

    with ThreadPoolExecutor(4) as threads:
        for number in range(4):
            threads.submit(ask, number)
            begun[number].wait()
    assert loads == [0, 1, 2, 3]


def test_a_load_may_have_a_thread_or_a_fork_ask_for_its_own_key(cache, children):
    def inner():
        return cache.get_or_load("key", lambda: "inner")

    assert cache.get_or_load("key", lambda: in_child(children, inner)) == "inner"
    del cache["key"]
    with ThreadPoolExecutor(1) as threads:
        assert cache.get_or_load("key", lambda: threads.submit(inner).result()) == "inner"


async def test_a_task_that_holds_what_a_load_needs_does_not_wait_for_ever(cache):
    connection = asyncio.Lock()
    async with connection:
        first = asyncio.create_task(cache.get_or_load_async("key", connection.acquire))
        await asyncio.sleep(0)
        assert await cache.get_or_load_async("key", lambda: asyncio.sleep(0, "ours")) == "ours"
    await first


def test_greenlets_wait_for_one_load_and_let_it_go_on():
    script = """
from gevent import monkey; monkey.patch_all()
import time, gevent, pagepool
cache, loads = pagepool.Cache("things", "1MB"), []
load = lambda: loads.append(time.sleep(0.1)) or "value"
print({it.get() for it in [gevent.spawn(cache.get_or_load, "key", load) for _ in range(9)]}, loads)
gevent.with_timeout(20, cache.get_or_load, 1, lambda: gevent.spawn(cache.get_or_load, 1, int).get())
"""
    assert run(sys.executable, "-c", script) == "{'value'} [None]\n"


async def test_a_small_cache_stores_many_loads_at_once():
    cache, barrier = pagepool.Cache("small", "256kB"), asyncio.Barrier(1000)
    await asyncio.gather(*(cache.get_or_load_async(key, barrier.wait) for key in range(1000)))
    assert all(key in cache for key in range(1000))


@pytest.mark.filterwarnings("ignore:a cached value could not be read")
def test_a_value_that_no_longer_unpickles_is_a_miss(cache, monkeypatch):
    monkeypatch.setitem(sys.modules, "models", models := types.ModuleType("models"))
    models.User = type("User", (), {"__module__": "models"})
    cache["key"] = models.User()
    del models.User
    assert cache.get("key", "a miss") == "a miss"
    assert cache.get_or_load("key", lambda: "new") == "new" == cache["key"]


def daemon_of(directory):
    return json.loads(ctl("status", "--json", "-D", directory))["pid"]


def is_gone(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:  # noqa: PTH123
            return stat.read().rpartition(")")[2].split()[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


@pytest.mark.parametrize("removed", ["..", ".", "pagepool.lock"])
def test_users_of_a_removed_directory_move_on_together(cache, cache_home, children, removed):
    cache["price"] = "old"
    (directory,) = cache_home.glob("*/things")
    daemon, target = daemon_of(directory), (directory / removed).resolve()
    shutil.rmtree(target) if target.is_dir() else target.unlink()
    assert in_child(children, lambda: pagepool.Cache("things").set("price", "new"))
    assert cache["price"] == "new"
    assert directory.parent.stat().st_mode & 0o777 == 0o700
    wait_until(lambda: is_gone(daemon))


@pytest.mark.parametrize(("memory", "left"), [("named", "old"), ("memfd", None)])
def test_a_newcomer_starts_a_killed_daemon_again(cache_home, memory, left):
    directory = cache_home / f"pagepool-{os.geteuid()}" / "things"
    directory.parent.mkdir(0o700)
    ctl("set", "-D", directory, f"shared_memory_type={memory}")
    (cache := pagepool.Cache("things", "8MB"))["key"] = "old"
    os.kill(daemon := daemon_of(directory), signal.SIGKILL)
    wait_until(lambda: is_gone(daemon))
    script = "import pagepool; c = pagepool.Cache('things'); print(c.get('key')); c['key'] = 'new'"
    assert run(sys.executable, "-c", script) == f"{left}\n"
    assert cache["key"] == "new"


def test_a_fork_of_a_killed_daemons_user_starts_the_next(cache_home, children):
    directory = cache_home / f"pagepool-{os.geteuid()}" / "things"
    directory.parent.mkdir(0o700)
    ctl("set", "-D", directory, "shared_memory_type=memfd")
    (cache := pagepool.Cache("things", "8MB"))["key"] = "old"
    os.kill(daemon := daemon_of(directory), signal.SIGKILL)
    wait_until(lambda: is_gone(daemon))
    assert in_child(children, lambda: cache.set("key", "new")) and cache["key"] == "new"


def test_an_immediate_stop_empties_it(cache, cache_home):
    cache["key"] = 1
    ctl("stop", "-m", "immediate", "-D", next(cache_home.glob("*/things")))
    assert (
        run(sys.executable, "-c", "import pagepool; print(pagepool.Cache('things').get('key'))")
        == "None\n"
    )


def test_it_follows_the_settings_of_a_directory(cache_home, monkeypatch):
    monkeypatch.setenv("PAGEPOOL_DATA", str(data := cache_home / "data"))
    ctl("set", "shared_buffers=16MB", "buffer_pool_algorithm=lru")
    pagepool.Cache("small", "1MB", data)["key"] = 1
    assert (pool()["nbuffers"], pool()["policy"], pool("small")["nbuffers"]) == (1920, "lru", 128)


def test_more_processes_than_slots_all_get_their_turn(start, children):
    cache = pagepool.Cache("things", data_dir=start(max_backends=4).data_dir)

    def work(parent):
        while True:
            parent.send(cache.set(os.getpid(), "value") and cache[os.getpid()])
            parent.recv()

    workers = [children.fork(work) for _ in range(20)]
    for _ in range(2):
        assert [worker.receive() for worker in workers] == ["value"] * 20
        for worker in workers:
            worker.pipe.send(None)


def test_many_caches_and_unpickled_relations_share_a_slot(start):
    data_dir = start().data_dir
    caches = [pagepool.Cache(f"cache {number}", data_dir=data_dir) for number in range(40)]
    assert all(cache.set("key", 1) for cache in caches) and len(clients()) == 1
    with pagepool.connect(data_dir) as backend:
        pickled = pickle.dumps((backend, backend.open("pages", create=True)))
    copies = [pickle.loads(pickled) for _ in range(40)]
    assert len(clients()) == 2
    for backend, relation in copies:
        assert relation.size == 0
        backend.close()
        with pytest.raises(pagepool.DisconnectedError):
            backend.open("pages")
    assert len(clients()) == 1


def test_loads_go_round_a_cache_that_cannot_be_used(cache_home):
    (cache_home / f"pagepool-{os.geteuid()}").write_text("in the way")
    cache = pagepool.Cache("things")
    with pytest.warns(RuntimeWarning, match="cannot be used") as given:
        assert [cache.memoize(abs)(-1), cache.get_or_load("key", int)] == [1, 0]
    assert len(given) == 1


@pytest.mark.skipif(os.geteuid() != 0 and not os.getenv("CI"), reason="needs root")
@pytest.mark.filterwarnings("ignore:cache .* cannot be used")
def test_a_worker_that_drops_root_goes_on(cache, children):
    def work():
        os.setuid(65534)
        return cache.get_or_load("key", lambda: "its own")

    cache["key"] = "root's"
    assert in_child(children, work) == "its own"


def test_an_exit_handler_may_fork():
    script = """
import ctypes, os, pagepool
pagepool.Cache("things", "1MB")["key"] = 1
os.waitpid(os.fork() or os._exit(0), 0)
libc = ctypes.CDLL(None)
libc["__cxa_atexit"](libc.fork, None, None)
"""
    run(sys.executable, "-c", script)


def test_a_value_expires_at_the_same_time_in_another_time_namespace(cache):
    shifted = "unshare", "--time", "--boottime", "86400", "--fork"
    if subprocess.run([*shifted, "true"], capture_output=True).returncode:
        pytest.skip("needs root and time namespaces")
    cache.set("key", 1, ttl=3600)
    assert (
        run(
            *shifted,
            sys.executable,
            "-c",
            "import pagepool; print(pagepool.Cache('things').get('key'))",
        )
        == "1\n"
    )
