"""The one encoding of a key, which is the same in every process and includes the key's type.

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

Fallback = Callable[[Any, int], bytes | None]


def encode(key: object) -> bytes:
    return shorten(encode_part(key, 0, None))


def shorten(encoded: bytes) -> bytes:
    return encoded if len(encoded) <= MAX_BYTES else b"#" + hashlib.sha256(encoded).digest()


def join(tag: bytes, parts: Iterable[bytes]) -> bytes:
    return tag + b"".join([b"%d:%b" % (len(part), part) for part in parts])


def name_of(thing: Any) -> bytes:
    """That of a class or a function. Scripts are told apart by their paths."""
    module = getattr(thing, "__module__", None)
    if module in ("__main__", "__mp_main__"):
        module = f"__main__ {getattr(sys.modules.get(module), '__file__', '')}"
    return f"{module} {thing.__qualname__}".encode("utf-8", "surrogatepass")


def encode_part(value: Any, depth: int, fallback: Fallback | None) -> bytes:
    """`fallback` may have an encoding for what has none here."""
    kind = type(value)
    if simple := SIMPLE.get(kind):
        return simple(value)
    if depth >= MAX_DEPTH:
        raise TypeError(f"a cache key can be nested {MAX_DEPTH} deep, and cannot contain itself")

    def each(values: Iterable[object]) -> list[bytes]:
        return [encode_part(part, depth + 1, fallback) for part in values]

    if kind in (tuple, list):
        return join(b"(" if kind is tuple else b"[", each(value))
    if kind in (set, frozenset):
        return join(b"<" if kind is set else b">", sorted(each(value)))
    if kind is dict:
        return join(b"{", sorted(each(value.items())))
    if (fields := fields_of(value)) is not None:
        return join(b"o", [name_of(kind), *each(fields)])
    if fallback and (encoded := fallback(value, depth + 1)):
        return encoded
    raise TypeError(
        f"a {kind.__qualname__} cannot be part of a cache key; use plain values such as str, "
        "int and tuple, or pass key= to memoize"
    )


def fields_of(value: Any) -> Iterable[object] | None:
    """What tells an object from others of its class, if that is known."""
    kind, numpy = type(value), sys.modules.get("numpy")
    if kind in BY_TEXT or isinstance(value, PurePath):
        return [str(value)]
    if kind in (datetime.datetime, datetime.time):
        return [value.isoformat(), value.fold, value.tzinfo and zone_of(value)]
    if kind is slice:
        return [value.start, value.stop, value.step]
    if kind is OrderedDict:
        return list(value.items())
    if isinstance(value, enum.Enum):
        return [value.name, value.value if type(value.value) in SIMPLE else None]
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return [kind._fields, *value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    is_array = numpy and (kind in (numpy.ndarray, numpy.memmap) or isinstance(value, numpy.generic))
    if numpy and is_array and not value.dtype.hasobject and value.dtype.kind != "T":
        content = hashlib.sha256(numpy.asarray(value).tobytes()).digest()
        return [repr(value.dtype), value.shape, content]
    return None


def zone_of(moment: datetime.datetime | datetime.time) -> tuple[str | None, str | None]:
    return moment.tzname(), getattr(moment.tzinfo, "key", None)
