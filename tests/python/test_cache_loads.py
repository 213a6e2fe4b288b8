"""`get_or_load` and `memoize`."""

import asyncio
import functools
import inspect
import os
import sys
import threading

import numpy
import pytest

from support import run


def stuck_loader(cache, children):
    def work(parent):
        cache.get_or_load("key", lambda: parent.send("loading") or parent.recv())

    child = children.fork(work)
    child.receive()
    return child


def test_a_waiter_gets_the_value_or_goes_on(cache, children):
    loader = stuck_loader(cache, children)
    threading.Timer(0.01, loader.pipe.send, ["theirs"]).start()
    assert cache.get_or_load("key", lambda: "ours") == "theirs"

    del cache["key"]
    threading.Timer(0.01, stuck_loader(cache, children).process.kill).start()
    assert cache.get_or_load("key", lambda: "ours") == "ours"

    del cache["key"]
    stuck_loader(cache, children)
    assert cache.get_or_load("key", lambda: "late", timeout=0.01) == "late"


def test_errors_are_not_cached(cache):
    with pytest.raises(ZeroDivisionError):
        cache.get_or_load("key", lambda: 1 / 0)
    assert cache.get_or_load("key", lambda: None) is None
    assert cache.get_or_load("key", lambda: 1) is None


def test_a_load_that_was_overtaken_is_not_stored(cache):
    assert cache.get_or_load("key", lambda: cache.set("key", "newer") and "older") == "older"
    assert cache["key"] == "newer"


def test_arguments_are_bound_to_the_signature(cache):
    @cache.memoize(ttl=60)
    def draw(first, second=2, *more, **named):
        """Its doc."""
        return os.urandom(8)

    assert draw(1) == draw(1, 2) == draw(second=2, first=1) != draw(1.0)
    assert draw(1, a=1, b=2) == draw(1, a=1, b=2) != draw(1, b=2, a=1)
    assert draw(numpy.arange(9)) == draw(numpy.arange(9))
    assert (draw.cache_info()[:2], draw.__doc__) == ((4, 5), "Its doc.")
    with pytest.raises(TypeError, match="key="):
        draw(object())

    other = cache.memoize(key=lambda thing: 0)(lambda thing: os.urandom(8))
    ours, theirs = draw(1), other(object())
    draw.cache_clear()
    assert draw(1) != ours and other(object()) == theirs


def test_it_recurses(cache):
    @cache.memoize
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert fibonacci(150) == 9969216677189303386214405760200
    assert fibonacci.cache_info().misses == 151


def test_different_functions_share_nothing(cache):
    def adder(amount, **options):
        return cache.memoize(**options)(lambda number: (number, amount))

    assert [adder(amount)(1) for amount in (1, 2, 1)] == [(1, 1), (1, 2), (1, 1)]
    assert [cache.memoize(it)() for it in (lambda: 1, lambda: 2)] == [1, 2]
    assert [cache.memoize(functools.partial(pow, base))(2) for base in (2, 3)] == [4, 9]
    with pytest.raises(TypeError, match="version="):
        adder(object())(1)
    assert adder(NotImplemented, version=1)(1) == (1, NotImplemented)

    captured = 1
    reads = cache.memoize(lambda: captured)
    first = reads()
    captured = 2
    assert (first, reads()) == (1, 2)


def test_results_outlive_the_process_but_not_an_edit(tmp_path):
    def result(body, above=""):
        script = (
            f"import os, pagepool{above}\n@pagepool.Cache('c', '1MB').memoize\ndef f(): {body}\n"
        )
        (tmp_path / "script.py").write_text(script + "print(f())")
        return run(sys.executable, tmp_path / "script.py")

    first = result("return os.getpid()")
    assert result("return os.getpid()", above="\n\n") == first != result("return +os.getpid()")


async def test_hundreds_of_tasks_load_each_key_once(cache):
    entered, go = asyncio.Queue(), asyncio.Event()

    @cache.memoize(version=1)
    async def fetch(number):
        entered.put_nowait(number)
        await go.wait()
        return number * 2

    assert inspect.iscoroutinefunction(fetch)
    results = asyncio.gather(*(fetch(number % 300) for number in range(900)))
    assert {await entered.get() for _ in range(300)} == set(range(300))
    go.set()
    assert await results == [number % 300 * 2 for number in range(900)]
    assert entered.empty()


async def test_tasks_go_on_after_a_cancelled_or_killed_loader(cache, children):
    async def ours():
        return "ours"

    loader = asyncio.create_task(cache.get_or_load_async("key", asyncio.Event().wait))
    waiter = asyncio.create_task(cache.get_or_load_async("key", ours))
    await asyncio.sleep(0)
    assert not waiter.done()
    loader.cancel()
    assert await waiter == "ours"

    del cache["key"]
    asyncio.get_running_loop().call_soon(stuck_loader(cache, children).kill)
    assert await cache.get_or_load_async("key", ours) == "ours"
