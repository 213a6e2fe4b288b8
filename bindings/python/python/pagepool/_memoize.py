"""`Cache.memoize`."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

from pagepool import _keys, _loading
from pagepool._identity import Identity, State, is_key, source_of
from pagepool._loading import Turn
from pagepool._sameness import SCALARS, Encoder, Marker, UnknownError
from pagepool._warnings import Warner
from pagepool.errors import Error

if TYPE_CHECKING:
    from pagepool.cache import Cache

Arguments = tuple[object, ...]
Keywords = dict[str, object]


class CacheInfo(NamedTuple):
    """One process's calls of a memoized function. The cache has no size for one function."""

    hits: int
    misses: int
    maxsize: None = None
    currsize: None = None


class Binder:
    """Gives the ways to write one call the same form, if the function cannot tell them apart."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.is_plain = type(function) is FunctionType and not hasattr(function, "__signature__")
        self.state: State | None = None
        self.signature = inspect.Signature()
        self.positional = -1

    def bind(self, args: Arguments, kwargs: Keywords, state: State) -> Arguments:
        """It raises `TypeError` if the arguments do not fit."""
        if not self.is_plain:
            return args, kwargs
        if self.state is None or state.digest != self.state.digest:
            # A decorator may take other arguments than the function that it wraps.
            self.signature = inspect.signature(self.function, follow_wrapped=False)
            count = len(self.signature.parameters)
            self.positional = count if count == self.function.__code__.co_argcount else -1
            self.state = state
        if len(args) == self.positional and not kwargs:
            return args
        bound, parameters = self.signature.bind(*args, **kwargs), self.signature.parameters
        bound.apply_defaults()
        return tuple(
            Marker.DEFAULT if type(it) not in SCALARS and it is parameters[name].default else it
            for name, it in bound.arguments.items()
        )


class Memo:
    """The state of one memoized function."""

    def __init__(
        self,
        cache: "Cache",
        identity: Identity,
        key: Callable[..., object] | None,
        ttl: float | None,
    ) -> None:
        function = identity.function
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator's results cannot be cached; return a list instead")
        self.cache, self.identity, self.key, self.binder = cache, identity, key, Binder(function)
        self.ttl, self.warner = ttl, Warner()
        # A result is of no use to a caller with a shorter ttl, or whose keys mean other calls.
        terms = _keys.join(b"", [repr(ttl and float(ttl)).encode(), source_of(key)])
        self.prefix = b"M" + hashlib.sha256(terms).digest()[:16]
        self.first_digest: bytes | None = None
        self.has_changed = self.has_run = False
        self.calls = self.misses = 0

    def warn(self, problem: str) -> None:
        function = self.identity.function
        name = getattr(function, "__qualname__", type(function).__qualname__)
        self.warner.warn(f"memoized function {name} {problem}")

    def state(self) -> State | None:
        """`None` if the function cannot be told from others."""
        try:
            state = self.identity.current()
        except UnknownError as unknown:
            if not self.has_run and self.identity.was_always_refused(unknown.value):
                raise TypeError(
                    f"cannot tell {self.identity.function!r} from functions that have captured "
                    f"other values, since {unknown} cannot be part of a key; pass name= to memoize "
                    "to share its results, or version= to keep them to this object"
                ) from None
            self.warn(f"is not cached, since it has {unknown}; pass name= to memoize")
            state = None
        self.has_run = True
        if state and state.digest != self.first_digest:
            self.has_changed |= self.first_digest is not None
            self.first_digest = self.first_digest or state.digest
            if state.private is not None:
                self.warn(
                    f"keeps its results to this process, since it has {shown(state.private)}; "
                    "pass name= to memoize to share them"
                )
        return state

    def describe(self, args: Arguments, kwargs: Keywords) -> tuple[bytes, bytes] | None:
        """The function and the arguments as they are now. `None` if that cannot be said."""
        if not (state := self.state()):
            return None
        if self.key:
            return state.digest, b"k" + _keys.encode(self.key(*args, **kwargs))
        try:
            call = self.binder.bind(args, kwargs, state)
        except TypeError:
            # The function says it better.
            return None
        try:
            return state.digest, _keys.join(b"s", [SCALARS[type(it)](it) for it in call])
        except KeyError:
            encoder = Encoder()
        try:
            encoded = encoder.encode_all(call)
        except UnknownError as unknown:
            if not is_key(call):
                raise TypeError(
                    f"{unknown} cannot be part of a cache key; use plain values such as str, int "
                    "and tuple, or pass key= to memoize"
                ) from None
            self.warn(f"is not cached for arguments that have {unknown}; pass key= to memoize")
            return None
        if encoder.private is not None:
            self.warn(
                f"keeps its results to this process if an argument has {shown(encoder.private)}; "
                "define that at the top of a module, or pass key= to memoize"
            )
        return state.digest, encoded

    def key_for(self, call: tuple[bytes, bytes] | None) -> bytes | None:
        self.calls += 1
        if call is None or self.cache._rests_until and self.cache._is_resting():
            return None
        try:
            generation = self.cache._generation((self.identity.family, call[0]))
        except Error as error:
            self.cache._rest_after(error)
            return None
        return _keys.shorten(self.prefix + call[0] + generation + call[1])

    def is_unchanged(
        self, call: tuple[bytes, bytes] | None, args: Arguments, kwargs: Keywords
    ) -> bool:
        """Whether all is as before the call. A hit would leave out a change that it has made."""
        if call is None:
            return False
        if not (state := self.state()) or state.digest != call[0]:
            self.warn("is not cached when what it has captured changes during a call; pass name=")
            return False
        try:
            is_same = bool(self.key) or self.describe(args, kwargs) == call
        except TypeError:
            is_same = False
        if not is_same:
            self.warn("is not cached when its arguments change during a call; pass key=")
        return is_same

    def cache_clear(self) -> None:
        """Forgets this function's results, in every process."""
        try:
            state = self.identity.current()
        except UnknownError:
            state = None
        # Otherwise it may have results under other digests, which only its family has in common.
        if state and state.watched is not None and state.private is None and not self.has_changed:
            digests = {state.digest, self.first_digest or state.digest}
        else:
            digests = {self.identity.family}
        for digest in digests:
            self.cache._advance_generation(digest)
        self.calls = self.misses = 0

    def cache_info(self) -> CacheInfo:
        """The hits and the misses of this process's calls."""
        return CacheInfo(self.calls - self.misses, self.misses)


def shown(thing: object) -> str:
    is_class = isinstance(thing, type)
    name = (thing if isinstance(thing, type) else type(thing)).__qualname__
    return f"the class {name}" if is_class else f"a {name}"


def wrap(memo: Memo, timeout: float | None) -> Any:
    cache, function, ttl = memo.cache, memo.identity.function, memo.ttl

    # These call the function themselves, so that a recursion takes few frames.
    def plain(*args: object, **kwargs: object) -> Any:
        call = memo.describe(args, kwargs)
        turn = _loading.take_turn(cache, memo.key_for(call), timeout)
        if type(turn) is not Turn:
            return turn
        memo.misses += 1
        with turn:
            value = function(*args, **kwargs)
            if memo.is_unchanged(call, args, kwargs):
                turn.store(value, ttl)
        return value

    async def awaitable(*args: object, **kwargs: object) -> Any:
        call = memo.describe(args, kwargs)
        turn = await _loading.take_turn_async(cache, memo.key_for(call), timeout)
        if type(turn) is not Turn:
            return turn
        memo.misses += 1
        with turn:
            value = await function(*args, **kwargs)
            if memo.is_unchanged(call, args, kwargs):
                turn.store(value, ttl)
        return value

    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    wrapper: Any = functools.update_wrapper(awaitable if is_async else plain, function)
    wrapper._identity = memo.identity
    wrapper.cache_clear, wrapper.cache_info = memo.cache_clear, memo.cache_info
    return wrapper
