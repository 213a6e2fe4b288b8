"""Loading a missing value once for all who want it. A cache that fails only makes them all load."""

import asyncio
import contextvars
import math
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from pagepool._native import CacheLoad, OthersLoad
from pagepool.errors import Error

if TYPE_CHECKING:
    from pagepool.cache import Cache

FIRST_POLL, LONGEST_POLL = 0.0005, 0.01
# For `_take_turn`: to wait for a load whatever its number is, and for none.
ANY_LOAD, NO_LOAD = 0, 2**64 - 1

# The loads that the current thread, greenlet or task is inside of, or was started from.
ENCLOSING: contextvars.ContextVar[tuple[CacheLoad, ...]] = contextvars.ContextVar(
    "pagepool loads", default=()
)


class Turn:
    """The caller's turn to load, for one `with` block. Without `load` nothing is kept."""

    def __init__(self, cache: "Cache", load: CacheLoad | None) -> None:
        self.cache, self.load = cache, load

    def __enter__(self) -> Self:
        self.outer = ENCLOSING.get()
        if self.load:
            ENCLOSING.set((*self.outer, self.load))
        return self

    def __exit__(self, *details: object) -> None:
        if self.load:
            ENCLOSING.set(self.outer)
            self.load.__exit__()

    def store(self, value: object, ttl: float | None) -> bool:
        try:
            return self.load is not None and self.load.finish(value, ttl)
        except Error as error:
            self.cache._rest_after(error)
        except Exception as error:
            problem = f"a {type(value).__qualname__} is not cached, since it cannot be pickled"
            self.cache._warner.warn(problem, error)
        return False


def try_turn(cache: "Cache", key: bytes | None, after: int = ANY_LOAD) -> Any:
    """The value, a `Turn` or an `OthersLoad`. With no key it is a turn that keeps nothing."""
    if key is None or cache._rests_until and cache._is_resting():
        return Turn(cache, None)
    try:
        found = cache._take_turn(key, after)
    except Error as error:
        cache._rest_after(error)
        return Turn(cache, None)
    return Turn(cache, found) if type(found) is CacheLoad else found


class Patience:
    """How long one caller goes on waiting for the loads of others."""

    def __init__(self, timeout: float | None) -> None:
        self.deadline = math.inf if timeout is None else time.monotonic() + timeout
        self.waits_left = OthersLoad.WAITS_IN_VAIN

    def left(self) -> float:
        return self.deadline - time.monotonic()

    def next_try(self, others: OthersLoad, is_cycle: bool) -> int:
        """After a wait: the number above which a load is still worth waiting for."""
        self.waits_left -= not is_cycle
        if self.waits_left <= 0 or self.left() <= 0:
            return NO_LOAD
        return others.identity[1] if is_cycle else ANY_LOAD


def greenlet_sleep() -> Callable[[float], None] | None:
    """How to let other greenlets run, if the caller is among any."""
    if str(getattr(time.sleep, "__module__", "")).startswith(("gevent", "eventlet")):
        return time.sleep
    gevent = sys.modules.get("gevent")
    return gevent.sleep if gevent and isinstance(gevent.getcurrent(), gevent.Greenlet) else None


def enclosing_of_spawners() -> list[CacheLoad]:
    """A greenlet does not inherit the context of a load that has spawned it."""
    gevent, loads = sys.modules.get("gevent"), list[CacheLoad]()
    greenlet = gevent and gevent.getcurrent()
    while (spawner := getattr(greenlet, "spawning_greenlet", None)) and (greenlet := spawner()):
        loads += (greenlet.gr_context or {}).get(ENCLOSING, ())
    return loads


def wait(others: OthersLoad, patience: Patience) -> bool:
    """Says whether it has stopped because the load waits for the caller."""
    sleep, pause = greenlet_sleep(), FIRST_POLL
    enclosing = [*ENCLOSING.get(), *enclosing_of_spawners()]
    while patience.left() > 0:
        if others.waits_for_caller(enclosing, not sleep):
            return True
        if sleep:
            sleep(pause := min(2 * pause, LONGEST_POLL))
        if others.is_over() if sleep else others.wait_a_little(patience.left()):
            break
    return False


def take_turn(cache: "Cache", key: bytes | None, timeout: float | None) -> Any:
    """The value or a `Turn`."""
    found = try_turn(cache, key)
    if type(found) is OthersLoad:
        patience = Patience(timeout)
        while type(found) is OthersLoad:
            found = try_turn(cache, key, patience.next_try(found, wait(found, patience)))
    return found


class Watch:
    """Polls one load for all the tasks of an event loop that wait for it."""

    all: dict[object, "Watch"] = {}

    def __init__(self, others: OthersLoad, loop: asyncio.AbstractEventLoop) -> None:
        self.others, self.loop = others, loop
        self.waiters = 0
        self.enclosing: list[CacheLoad] = []
        self.is_cycle: asyncio.Future[bool] = loop.create_future()
        self.timer = loop.call_later(FIRST_POLL, self.poll, FIRST_POLL)

    def poll(self, pause: float) -> None:
        is_over = self.others.is_over()
        if is_over or self.others.waits_for_caller(self.enclosing, False):
            self.is_cycle.set_result(not is_over)
        else:
            self.timer = self.loop.call_later(pause, self.poll, min(2 * pause, LONGEST_POLL))

    @classmethod
    async def wait(cls, others: OthersLoad, patience: Patience) -> bool:
        """As `wait`."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            # Another kind of event loop, such as Trio's, which must not be blocked.
            return True
        name, seconds = (loop, others.identity), patience.left()
        watch = cls.all.get(name) or cls.all.setdefault(name, cls(others, loop))
        watch.waiters += 1
        watch.enclosing += ENCLOSING.get()
        try:
            await asyncio.wait([watch.is_cycle], timeout=seconds if seconds < math.inf else None)
            return watch.is_cycle.done() and watch.is_cycle.result()
        finally:
            watch.waiters -= 1
            if watch.waiters == 0:
                cls.all.pop(name).timer.cancel()


async def take_turn_async(cache: "Cache", key: bytes | None, timeout: float | None) -> Any:
    """As `take_turn`."""
    found = try_turn(cache, key)
    if type(found) is OthersLoad:
        patience = Patience(timeout)
        while type(found) is OthersLoad:
            is_cycle = await Watch.wait(found, patience)
            found = try_turn(cache, key, patience.next_try(found, is_cycle))
    return found
