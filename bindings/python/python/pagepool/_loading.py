"""Loading a missing value once for all who want it."""

import asyncio
import contextvars
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

from pagepool._native import CacheCore, CacheLoad, OthersLoad

FIRST_POLL, LONGEST_POLL = 0.0005, 0.01

# The keys that the current task, or one that it descends from, is loading.
LOADING: contextvars.ContextVar[frozenset[bytes]] = contextvars.ContextVar("pagepool loads")


class Patience:
    """How long one caller goes on waiting for the loads of others."""

    def __init__(self, timeout: float | None) -> None:
        self.deadline = math.inf if timeout is None else time.monotonic() + timeout
        self.waits_left = OthersLoad.WAITS_IN_VAIN

    def left(self) -> float:
        return self.deadline - time.monotonic()

    def is_over(self) -> bool:
        return self.waits_left <= 0 or self.left() <= 0

    def wait_for(self, others: OthersLoad) -> None:
        if others.is_of_this_thread:
            self.waits_left = 0
        while not self.is_over() and not others.wait_a_little(self.left()):
            pass
        self.waits_left -= 1


def get_or_load(
    cache: CacheCore, key: bytes, load: Callable[[], Any], ttl: float | None, timeout: float | None
) -> Any:
    turn = cache._take_turn(key, False)
    if type(turn) is OthersLoad:
        patience = Patience(timeout)
        while type(turn) is OthersLoad:
            patience.wait_for(turn)
            turn = cache._take_turn(key, patience.is_over())
    if type(turn) is not CacheLoad:
        return turn
    with turn:
        value = load()
        turn.finish(value, ttl)
    return value


class Watch:
    """Polls one load for all the tasks of an event loop that wait for it."""

    all: dict[object, "Watch"] = {}

    def __init__(self, others: OthersLoad) -> None:
        self.others, self.waiters = others, 0
        self.loop = asyncio.get_running_loop()
        self.is_over: asyncio.Future[None] = self.loop.create_future()
        self.timer = self.loop.call_later(FIRST_POLL, self.poll, FIRST_POLL)

    def poll(self, pause: float) -> None:
        if self.others.is_over():
            self.is_over.set_result(None)
        else:
            self.timer = self.loop.call_later(pause, self.poll, min(2 * pause, LONGEST_POLL))

    @classmethod
    async def wait(cls, others: OthersLoad, seconds: float) -> None:
        name = asyncio.get_running_loop(), others.identity
        watch = cls.all.get(name) or cls.all.setdefault(name, cls(others))
        watch.waiters += 1
        try:
            await asyncio.wait([watch.is_over], timeout=seconds if seconds < math.inf else None)
        finally:
            watch.waiters -= 1
            if watch.waiters == 0:
                cls.all.pop(name).timer.cancel()


async def get_or_load_async(
    cache: CacheCore,
    key: bytes,
    load: Callable[[], Awaitable[Any]],
    ttl: float | None,
    timeout: float | None,
) -> Any:
    loading = LOADING.get(frozenset())
    turn = cache._take_turn(key, key in loading)
    if type(turn) is OthersLoad:
        patience = Patience(timeout)
        while type(turn) is OthersLoad:
            await Watch.wait(turn, patience.left())
            patience.waits_left -= 1
            turn = cache._take_turn(key, patience.is_over())
    if type(turn) is not CacheLoad:
        return turn
    with turn:
        LOADING.set(loading | {key})
        try:
            value = await load()
        finally:
            LOADING.set(loading)
        turn.finish(value, ttl)
    return value
