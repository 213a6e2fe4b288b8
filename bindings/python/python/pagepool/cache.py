"""Values by key, in one cache for all the processes of a machine."""

import operator
import time
from collections.abc import Awaitable, Callable
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar, overload

from pagepool import _home, _keys, _loading, _memoize
from pagepool._identity import Identity
from pagepool._memoize import CacheInfo
from pagepool._native import Backend, CacheCore, check_name, parse_size
from pagepool._warnings import Warner
from pagepool.errors import Error, UsageError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)
Value = TypeVar("Value")

SMALLEST_SIZE = 128 << 10
# How long loads go round a cache that has failed, since each try may take seconds.
REST_SECONDS = 5


class Memoized(Protocol[Arguments, Result]):
    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result: ...
    def cache_clear(self) -> None: ...
    def cache_info(self) -> CacheInfo: ...


class Decorator(Protocol):
    def __call__(self, function: Callable[Arguments, Value], /) -> Memoized[Arguments, Value]: ...


class Cache(CacheCore):
    """A bounded cache that every process of this user shares, if it gives the same name.

    `size` is bytes, or a string such as "1GB". Without `data_dir` the cache has a daemon of its
    own, which starts when it is needed and stops a minute after its last user. With `data_dir` it
    lives in that directory's daemon, and has a named pool there if `size` is given.

    It connects at its first use, and may be forked, pickled and used from any thread. Values other
    than bytes, str and NumPy arrays are pickled, so all who use a cache must trust each other.
    """

    def __init__(
        self,
        name: str,
        size: int | str | None = None,
        data_dir: str | PathLike[str] | None = None,
    ) -> None:
        check_name(name)
        self.name = name
        self.size = None if size is None else size_in_bytes(size)
        self.data_dir = None if data_dir is None else Path(data_dir).absolute()
        self._warner = Warner()
        self._rests_until = 0.0

    def _connect(self) -> tuple[Backend, str, str | None]:
        backend, pool = _home.attach(self.name, self.size, self.data_dir)
        return backend, self.name, pool

    def _is_resting(self) -> bool:
        return time.monotonic() < self._rests_until

    def _rest_after(self, error: Error) -> None:
        self._rests_until = time.monotonic() + REST_SECONDS
        self._warner.warn(f"cache {self.name!r} cannot be used, so loads go without it", error)

    def get_or_load(
        self,
        key: object,
        load: Callable[[], Value],
        ttl: float | None = None,
        timeout: float | None = None,
    ) -> Value:
        """The key's value, or else what `load()` returns, which is kept for up to `ttl` seconds.

        Of all who miss on the key at once, one loads. The others wait for as long as that one
        lives, or up to `timeout` seconds, and load by themselves only if no value comes or the load
        waits for theirs. Errors are not stored.
        """
        if ttl is not None or timeout is not None:
            check_times(ttl, timeout)
        turn = _loading.take_turn(self, _keys.encode(key), timeout)
        value: Value = turn
        if type(turn) is _loading.Turn:
            with turn:
                turn.store(value := load(), ttl)
        return value

    async def get_or_load_async(
        self,
        key: object,
        load: Callable[[], Awaitable[Value]],
        ttl: float | None = None,
        timeout: float | None = None,
    ) -> Value:
        """As `get_or_load`, for asyncio. Other tasks run while it waits."""
        check_times(ttl, timeout)
        turn = await _loading.take_turn_async(self, _keys.encode(key), timeout)
        value: Value = turn
        if type(turn) is _loading.Turn:
            with turn:
                turn.store(value := await load(), ttl)
        return value

    @overload
    def memoize(self, function: Callable[Arguments, Value], /) -> Memoized[Arguments, Value]: ...

    @overload
    def memoize(
        self,
        /,
        *,
        ttl: float | None = None,
        timeout: float | None = None,
        key: Callable[..., object] | None = None,
        version: object = None,
        name: object = None,
    ) -> Decorator: ...

    def memoize(
        self,
        function: Callable[..., object] | None = None,
        /,
        *,
        ttl: float | None = None,
        timeout: float | None = None,
        key: Callable[..., object] | None = None,
        version: object = None,
        name: object = None,
    ) -> Any:
        """Caches the results of a plain or `async` function, as `get_or_load` does.

        The key is made of the function's name, its code, its defaults, the values that it has
        captured as they are at the call, and its arguments. `key` is called with the arguments, and
        returns what should stand for them. `name` stands for the defaults and all that it has
        captured. Change `version` when something else changes the results, such as a function that
        this one calls.
        """
        check_times(ttl, timeout)

        def decorate(function: Callable[..., object]) -> Any:
            if not callable(function):
                raise TypeError(
                    "memoize takes a function, and its options by keyword, as in ttl=60"
                )
            return _memoize.wrap(
                _memoize.Memo(self, Identity(function, name, version), key, ttl), timeout
            )

        return decorate if function is None else decorate(function)

    def __setitem__(self, key: object, value: object) -> None:
        self.set(key, value)

    def __delitem__(self, key: object) -> None:
        if not self.delete(key):
            raise KeyError(key)

    # Python would otherwise try cache[0], cache[1] and so on.
    __iter__ = None

    def __reduce__(self) -> tuple[type["Cache"], tuple[object, ...]]:
        return type(self), (self.name, self.size, self.data_dir)

    def __repr__(self) -> str:
        directory = self.data_dir and str(self.data_dir)
        return f"pagepool.Cache({self.name!r}, size={self.size}, data_dir={directory!r})"


def size_in_bytes(size: int | str) -> int:
    count = parse_size(size) if isinstance(size, str) else operator.index(size)
    if count < SMALLEST_SIZE:
        raise UsageError(f"a cache of {count} bytes is too small; give it at least 128kB")
    return count


def check_times(ttl: float | None, timeout: float | None) -> None:
    for what, seconds in (("ttl", ttl), ("timeout", timeout)):
        if seconds is not None and not seconds >= 0:
            raise UsageError(f"{what} is a number of seconds from 0 on, or None")
