"""An encoding under which two values are equal only if no function could tell them apart."""

import enum
import functools
import struct
import sys
from collections.abc import Callable, Iterable
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pagepool._keys import MAX_DEPTH, MAX_PART, SIMPLE, Seen, flat, join, name_of, shorten
from pagepool._native import CacheCore
from pagepool._parts import Parts, data_of_class, is_plain_named_tuple, parts_of
from pagepool._tokens import token_of

SCALARS: dict[type, Callable[[Any], bytes]] = {
    **{kind: encode for kind, encode in SIMPLE.items() if kind is not bytearray},
    float: struct.Struct("<xd").pack,
    complex: lambda number: struct.pack("<cdd", b"c", number.real, number.imag),
}
IS_HEAP_TYPE = 1 << 9
LRU_CACHE = type(functools.lru_cache(len))


class Marker(enum.Enum):
    # A captured variable that has no value yet.
    EMPTY = enum.auto()
    # An argument that is the function's own default.
    DEFAULT = enum.auto()


class UnknownError(Exception):
    """Not all is known of what a function could observe of `value`."""

    def __init__(self, value: object, reason: str = "") -> None:
        super().__init__(reason or f"a {type(value).__qualname__}")
        self.value = value


class Encoder:
    """Encodes the values of one key. It visits each object only once."""

    def __init__(self) -> None:
        self.seen: Seen = {}
        self.numbered = 0
        # Visits of objects that can change, and of which it matters whether two are one.
        self.mutable_visits = 0
        # An object whose encoding means nothing in another process.
        self.private: object = None

    def encode_all(self, values: Iterable[object]) -> bytes:
        try:
            return join(b"", [self.encode(value, 0) for value in values])
        except UnknownError:
            raise
        except Exception as error:
            # Such as a dict that another thread is changing, or a full stack.
            raise UnknownError(None, f"something that could not be examined ({error!r})") from None

    def encode(self, value: Any, depth: int) -> bytes:
        if known := self.seen.get(id(value)):
            self.mutable_visits += known[1].startswith(b"@")
            return known[1]
        if scalar := SCALARS.get(type(value)):
            encoded = scalar(value)
            if len(encoded) > MAX_PART:
                encoded = shorten(encoded, MAX_PART)
                self.seen[id(value)] = value, encoded
            return encoded
        # A table, a class or a function takes a few levels of its own.
        if depth >= MAX_DEPTH + 10:
            raise UnknownError(None, f"something that is nested more than {MAX_DEPTH} deep")
        parts, visits = self.parts_of(value), self.mutable_visits
        if parts.is_mutable:
            self.number(value)
        encoded_parts = [self.encode(part, depth + 1) for part in parts.values]
        encoded = shorten(join(b"o", [self.name(type(value)), *encoded_parts]), MAX_PART)
        if self.mutable_visits == visits:
            self.seen[id(value)] = value, encoded
        elif not parts.is_mutable:
            self.number(value)
        return encoded

    def number(self, value: object) -> None:
        """Has each later visit refer to this one."""
        self.numbered += 1
        self.mutable_visits += 1
        self.seen[id(value)] = value, b"@%d" % self.numbered

    def name(self, kind: type) -> bytes:
        """One statement inside a function makes many classes of one name, and those get tokens."""
        if not kind.__flags__ & IS_HEAP_TYPE or is_importable(kind) or is_plain_named_tuple(kind):
            return name_of(kind)
        return self.token(kind)

    def token(self, thing: object) -> bytes:
        self.private = thing
        return b"!" + token_of(thing)

    def parts_of(self, value: Any) -> Parts:
        kind = type(value)
        if isinstance(value, type):
            can_change = bool(value.__flags__ & IS_HEAP_TYPE)
            data = data_of_class(value) if can_change else []
            return Parts([self.name(value), *data], can_change)
        if kind is FunctionType:
            return self.parts_of_function(value)
        if kind is CodeType:
            return Parts(code_parts(value), False)
        if kind is functools.partial:
            return Parts([value.func, value.args, value.keywords, vars(value)], True)
        if kind is MethodType:
            return Parts([value.__func__, value.__self__], False)
        if kind is BuiltinFunctionType:
            return Parts([name_of(value), value.__self__], False)
        if kind is LRU_CACHE:
            return Parts([value.__wrapped__], False)
        if isinstance(value, ModuleType):
            is_imported = sys.modules.get(value.__name__) is value
            return Parts([value.__name__ if is_imported else self.token(value)], False)
        if isinstance(value, CacheCore):
            return Parts(value.__reduce__()[1], False)
        return parts_of(value) or self.parts_of_unknown(value)

    def parts_of_function(self, function: FunctionType) -> Parts:
        labels = function.__name__, function.__doc__, repr(function.__annotations__)
        return Parts([name_of(function), labels, *state_of(function)], True)

    def parts_of_unknown(self, value: object) -> Parts:
        raise UnknownError(value)


def is_importable(kind: type) -> bool:
    found: object = sys.modules.get(kind.__module__)
    for name in kind.__qualname__.split("."):
        found = getattr(found, name, None)
    # pytz makes a class for each zone.
    return found is kind or str(kind.__module__).startswith("pytz")


def content(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return Marker.EMPTY


def state_of(function: FunctionType) -> list[object]:
    """All that can be assigned to, in a function and in the variables that it has captured."""
    state: list[object] = [function.__code__, function.__defaults__]
    if function.__closure__:
        state += map(content, function.__closure__)
    if function.__kwdefaults__:
        state += flat(function.__kwdefaults__.items())
    if function.__dict__:
        state += [None, *flat(function.__dict__.items())]
    return state


def code_parts(code: CodeType) -> list[object]:
    """All but its file and its line numbers, so that a function may move."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    # The compiler's sets have another order in each process.
    constants = [
        (frozenset, *sorted(Encoder().encode(member, 0) for member in it))
        if type(it) is frozenset
        else it
        for it in code.co_consts
    ]
    return [code.co_code, code.co_exceptiontable, counts, names, *constants]
