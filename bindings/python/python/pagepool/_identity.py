"""What tells a function's results from those of every other, in any process and after any edit."""

import functools
import hashlib
import operator
import os
from types import FunctionType, MethodType
from typing import Any, NamedTuple

from pagepool import _keys
from pagepool._parts import Parts, attributes_of, hidden_state_of
from pagepool._sameness import Encoder, UnknownError, content, state_of

# By `id`: the objects that cannot have a token of `_tokens`, each with one.
Pinned = dict[int, tuple[object, bytes]]
# The packages whose objects change with their use, in ways that say nothing about results.
PLUMBING = ("asyncio", "threading", "queue", "concurrent", "multiprocessing", "logging", "gevent")


class State(NamedTuple):
    """A function as it was at one call."""

    digest: bytes
    # While each function has the same objects, so has the digest. `None` if that does not suffice.
    watched: list[tuple[FunctionType, list[object]]] | None
    private: object


class Identity:
    """A function's name and code, with its defaults and what it has captured at the moment."""

    def __init__(self, function: Any, name: object, version: object) -> None:
        self.function, self.name, self.version = function, name, version
        # All the functions that one statement makes have this in common.
        self.family = digest(_keys.encode((name, version)), source_of(function))
        self.pinned: Pinned = {}
        self.state: State | None = None

    def current(self) -> State:
        """It raises `UnknownError` for a captured object, unless there is a name or a version."""
        if (state := self.state) and state.watched is not None:
            for function, known in state.watched:
                now = state_of(function)
                if len(now) != len(known) or not all(map(operator.is_, now, known)):
                    break
            else:
                return state
        encoder = FunctionEncoder(self)
        encoded = encoder.encode_all([self.function] if self.name is None else [])
        self.pinned = encoder.pinned
        watched = encoder.watched if encoder.numbered_data == 0 else None
        self.state = State(digest(self.family, encoded), watched, encoder.private)
        return self.state

    def was_always_refused(self, value: object) -> bool:
        """Whether `value` is plain to see for whoever has memoized the function, and is no key."""
        function, direct = self.function, [self.function]
        if isinstance(function, FunctionType):
            direct += map(content, function.__closure__ or ())
        elif isinstance(function, MethodType):
            direct.append(function.__self__)
        elif isinstance(function, functools.partial):
            direct += [*function.args, *function.keywords.values()]
        is_wrapper = hasattr(value, "cache_parameters") or isinstance(value, functools.partial)
        return any(it is value for it in direct) and not is_wrapper and not is_key(value)


def source_of(function: Any) -> bytes:
    """The names and the code of a callable and of all that it wraps, without their data."""
    parts: list[object] = []
    while callable(function) and len(parts) < 2 * _keys.MAX_DEPTH:
        named = function if hasattr(function, "__qualname__") else type(function)
        parts += _keys.name_of(named), function.__code__ if type(function) is FunctionType else None
        if isinstance(function, MethodType):
            function = function.__func__
        elif isinstance(function, functools.partial):
            function = function.func
        elif type(call := type(function).__call__) is FunctionType:
            function = call
        else:
            function = getattr(function, "__wrapped__", None)
    return Encoder().encode_all(parts)


def is_key(value: object) -> bool:
    try:
        return bool(_keys.encode(value))
    except TypeError:
        return False


def digest(*parts: bytes) -> bytes:
    return hashlib.sha256(_keys.join(b"", parts)).digest()


class FunctionEncoder(Encoder):
    """Takes an unknown object for itself alone, if there is a version."""

    def __init__(self, identity: Identity) -> None:
        super().__init__()
        self.takes_unknown, self.known_pinned = identity.version is not None, identity.pinned
        self.pinned: Pinned = {}
        self.watched: list[tuple[FunctionType, list[object]]] = []
        self.defaults: set[int] = set()
        self.is_inside_unknown = False
        # The objects that can change in other ways than `watched` shows.
        self.numbered_data = 0

    def parts_of(self, value: Any) -> Parts:
        parts = super().parts_of(value)
        self.numbered_data += parts.is_mutable and type(value) is not FunctionType
        return parts

    def parts_of_function(self, function: FunctionType) -> Parts:
        # `functools.wraps` copies the attribute to any decorator above.
        inner = getattr(function, "_identity", None)
        if type(inner) is Identity and inner.function is getattr(function, "__wrapped__", None):
            self.takes_unknown |= inner.version is not None
            return Parts([inner.family, inner.function if inner.name is None else None], True)
        state = state_of(function)
        self.watched.append((function, state))
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        self.defaults.update(map(id, defaults))
        if type(inner) is Identity:
            copied = [
                function.__dict__.get(it) for it in ("_identity", "cache_clear", "cache_info")
            ]
            state = [part for part in state if part is None or all(part is not it for it in copied)]
        return Parts([_keys.name_of(function), *state], True)

    def parts_of_unknown(self, value: object) -> Parts:
        if type(value) is object and id(value) in self.defaults:
            return Parts([], True)
        if not self.takes_unknown:
            raise UnknownError(value)
        try:
            token = self.token(value)
        except TypeError:
            token = self.known_pinned.get(id(value), (value, os.urandom(16)))[1]
            self.pinned[id(value)] = value, token
        package = str(type(value).__module__).partition(".")[0]
        if self.is_inside_unknown or package in PLUMBING:
            return Parts([token], False)
        self.number(value)
        self.is_inside_unknown = True
        attributes = self.encode_all([*attributes_of(value), *hidden_state_of(value)])
        self.is_inside_unknown = False
        return Parts([token, attributes], True)
