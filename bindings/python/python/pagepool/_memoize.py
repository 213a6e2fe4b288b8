"""`Cache.memoize`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from pagepool import _keys, _loading
from pagepool._identity import Identity
from pagepool._native import CacheCore


class CacheInfo(NamedTuple):
    """One process's calls of a memoized function. The cache has no size for one function."""

    hits: int
    misses: int
    maxsize: None = None
    currsize: None = None


class Memo:
    """The state of one memoized function."""

    def __init__(
        self,
        cache: CacheCore,
        function: Callable[..., Any],
        key: Callable[..., object] | None,
        version: object,
    ) -> None:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator's results cannot be cached; return a list instead")
        self.cache, self.function, self.key = cache, function, key
        self.identity = Identity(function, version)
        try:
            # A decorator may take other arguments than the function that it wraps.
            self.signature = inspect.signature(function, follow_wrapped=False)
        except ValueError:
            self.signature = inspect.signature(lambda *args, **kwargs: None)
        self.calls = self.misses = 0

    def key_for(self, args: tuple[object, ...], kwargs: dict[str, object]) -> bytes:
        if self.key:
            call = self.key(*args, **kwargs)
        else:
            bound = self.signature.bind(*args, **kwargs)
            bound.apply_defaults()
            call = tuple(bound.arguments.values())
        digest = self.identity.digest()
        parts = [digest, b"%x" % self.cache._generation(digest), _keys.encode(call)]
        self.calls += 1
        return _keys.shorten(_keys.join(b"m" if self.key else b"M", parts))

    def call(self, args: tuple[object, ...], kwargs: dict[str, object]) -> Any:
        self.misses += 1
        return self.function(*args, **kwargs)

    def cache_clear(self) -> None:
        """Forgets this function's results, in every process."""
        self.cache._advance_generation(self.identity.digest())
        self.calls = self.misses = 0

    def cache_info(self) -> CacheInfo:
        """The hits and the misses of this process's calls."""
        return CacheInfo(self.calls - self.misses, self.misses)


def wrap(memo: Memo, ttl: float | None, timeout: float | None) -> Any:
    def plain(*args: object, **kwargs: object) -> Any:
        load = functools.partial(memo.call, args, kwargs)
        return _loading.get_or_load(memo.cache, memo.key_for(args, kwargs), load, ttl, timeout)

    async def awaitable(*args: object, **kwargs: object) -> Any:
        key, load = memo.key_for(args, kwargs), functools.partial(memo.call, args, kwargs)
        return await _loading.get_or_load_async(memo.cache, key, load, ttl, timeout)

    is_async = inspect.iscoroutinefunction(memo.function)
    wrapper: Any = functools.update_wrapper(awaitable if is_async else plain, memo.function)
    wrapper._memo, wrapper.cache_clear, wrapper.cache_info = memo, memo.cache_clear, memo.cache_info
    return wrapper
