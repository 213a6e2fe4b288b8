"""The encoding of a key that a user gives. It is the same in every process, and includes the type.

Neither `pickle` nor `hash` would do: their results differ between processes for equal values.
"""

import dataclasses
import datetime
import decimal
import enum
import fractions
import hashlib
import sys
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable
from pathlib import PurePath
from typing import Any

# The engine's limit. A longer key is replaced by its digest.
MAX_BYTES = 2048
# So is a longer part of one, which keeps a part that is used many times from being repeated.
MAX_PART = 256
MAX_DEPTH = 100

SIMPLE: dict[type, Callable[[Any], bytes]] = {
    str: lambda text: b"s" + text.encode("utf-8", "surrogatepass"),
    bytes: lambda data: b"b" + data,
    bytearray: lambda data: b"B" + data,
    int: lambda number: b"i%x" % number,
    bool: lambda truth: b"?%d" % truth,
    float: lambda number: b"f" + number.hex().encode(),
    complex: lambda number: f"c{number.real.hex()},{number.imag.hex()}".encode(),
    type(None): lambda _: b"n",
    type(...): lambda _: b".",
}
# Their text says all about them.
BY_TEXT = (range, decimal.Decimal, fractions.Fraction, uuid.UUID, datetime.date, datetime.timedelta)

# By `id`: a part, which is kept so that no other gets its id, and its encoding.
Seen = dict[int, tuple[object, bytes]]


def encode(key: object) -> bytes:
    simple = SIMPLE.get(type(key))
    return shorten(simple(key) if simple else encode_compound(key, 1, {}))


def shorten(encoded: bytes, most: int = MAX_BYTES) -> bytes:
    return encoded if len(encoded) <= most else b"#" + hashlib.sha256(encoded).digest()


def join(tag: bytes, parts: Iterable[bytes]) -> bytes:
    return tag + b"".join([b"%d:%b" % (len(part), part) for part in parts])


def name_of(thing: Any) -> bytes:
    """That of a class or a function. Scripts are told apart by their paths."""
    module = getattr(thing, "__module__", None)
    if module in ("__main__", "__mp_main__"):
        module = f"__main__ {getattr(sys.modules.get(module), '__file__', '')}"
    return f"{module} {thing.__qualname__}".encode("utf-8", "surrogatepass")


def encode_part(value: Any, depth: int, seen: Seen) -> bytes:
    if known := seen.get(id(value)):
        return known[1]
    if simple := SIMPLE.get(type(value)):
        encoded = simple(value)
        if len(encoded) <= MAX_PART:
            return encoded
    elif depth >= MAX_DEPTH:
        raise TypeError(f"a cache key can be nested {MAX_DEPTH} deep, and cannot contain itself")
    else:
        encoded = encode_compound(value, depth + 1, seen)
    encoded = shorten(encoded, MAX_PART)
    seen[id(value)] = value, encoded
    return encoded


def encode_compound(value: Any, depth: int, seen: Seen) -> bytes:
    kind = type(value)
    if kind in (tuple, list):
        return join(b"(" if kind is tuple else b"[", [encode_part(it, depth, seen) for it in value])
    if kind in (set, frozenset):
        members = sorted([encode_part(it, depth, seen) for it in value])
        return join(b"<" if kind is set else b">", members)
    if kind is dict:
        keys = [encode_part(it, depth, seen) for it in value]
        values = [encode_part(it, depth, seen) for it in value.values()]
        return join(b"{", flat(sorted(zip(keys, values, strict=True))))
    if (fields := fields_of(value)) is not None:
        return join(b"o", [name_of(kind), *[encode_part(it, depth, seen) for it in fields]])
    raise TypeError(
        f"a {kind.__qualname__} cannot be part of a cache key; use plain values such as str, "
        "int and tuple, or pass key= to memoize"
    )


def flat(pairs: Iterable[tuple[Any, Any]]) -> list[Any]:
    return [part for pair in pairs for part in pair]


def fields_of(value: Any) -> Iterable[object] | None:
    """What tells a key from others of its class, if that is known."""
    kind, numpy = type(value), sys.modules.get("numpy")
    if kind in BY_TEXT or isinstance(value, PurePath):
        return [str(value)]
    if kind in (datetime.datetime, datetime.time):
        zone = value.tzinfo and (value.tzname(), getattr(value.tzinfo, "key", None))
        return [value.isoformat(), value.fold, zone]
    if kind is slice:
        return [value.start, value.stop, value.step]
    if kind is OrderedDict:
        return flat(value.items())
    if isinstance(value, enum.Enum):
        return [value.name, value.value if type(value.value) in SIMPLE else None]
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return [kind._fields, *value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return flat((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
    is_array = numpy and (kind in (numpy.ndarray, numpy.memmap) or isinstance(value, numpy.generic))
    if numpy and is_array and not value.dtype.hasobject and value.dtype.kind != "T":
        content = hashlib.sha256(numpy.asarray(value).tobytes()).digest()
        return [repr(value.dtype), value.shape, content]
    return None
