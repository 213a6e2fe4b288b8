"""The list of what is understood: for each kind of object, the parts that say all about it.

No other package is imported here. One whose object has been passed is loaded already.
"""

import array
import collections
import contextlib
import datetime
import decimal
import enum
import fractions
import hashlib
import pathlib
import random
import re
import sys
import types
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pagepool import _tables
from pagepool._keys import SIMPLE, flat

POINTER = tuple.__itemsize__
# By the hash of a set's members, that of their order.
USUAL_ORDERS: dict[int, int] = {}
MAX_USUAL_ORDERS = 100_000
PlainTuple = collections.namedtuple("PlainTuple", [])


class Parts(NamedTuple):
    values: Iterable[object]
    # Then it also matters whether two of them are one object.
    is_mutable: bool


def text(value: object) -> list[object]:
    return [str(value)]


def reduced(value: Any) -> list[object]:
    """For a class whose pickles are known to be complete."""
    maker, *rest = value.__reduce_ex__(2)
    return [maker, *rest[:2]]


def moment(value: Any) -> list[object]:
    return [value.replace(tzinfo=None).isoformat(), value.fold, value.tzinfo]


def zone(value: Any) -> list[object] | None:
    """One that was read from a file has whatever key it was given, and refuses to be pickled."""
    try:
        return [value.__reduce__()[1][0]]
    except Exception:
        return None


def members(value: Any) -> list[object]:
    """A set of strings has another order in each process. Its first one here counts as none."""
    found = list(value)
    if len(found) < 2 or {type(it) for it in found} not in ({str}, {bytes}):
        return [False, *found]
    content, order = hash(frozenset(found)), hash(tuple(found))
    if len(USUAL_ORDERS) < MAX_USUAL_ORDERS:
        USUAL_ORDERS.setdefault(content, order)
    return [True, *sorted(found)] if USUAL_ORDERS.get(content) == order else [False, *found]


Describe = Callable[[Any], Iterable[object] | None]

IMMUTABLE: dict[type, Describe] = {
    tuple: iter,
    frozenset: members,
    slice: lambda it: [it.start, it.stop, it.step],
    type(NotImplemented): text,
    datetime.datetime: moment,
    datetime.time: moment,
    datetime.timezone: lambda it: it.__getinitargs__(),
    types.GenericAlias: lambda it: [it.__origin__, it.__args__],
    types.MethodDescriptorType: lambda it: [it.__objclass__, it.__name__],
    re.Pattern: lambda it: [it.pattern, it.flags],
    **dict.fromkeys([range, decimal.Decimal, fractions.Fraction, uuid.UUID], text),
    **dict.fromkeys([datetime.date, datetime.timedelta], text),
    **dict.fromkeys([pathlib.PurePosixPath, pathlib.PureWindowsPath, pathlib.PosixPath], text),
}
MUTABLE: dict[type, Describe] = {
    list: list,
    set: members,
    dict: lambda it: flat(it.items()),
    bytearray: lambda it: [hashlib.sha256(it).digest()],
    array.array: lambda it: [it.typecode, hashlib.sha256(it).digest()],
    collections.deque: lambda it: [it.maxlen, *it],
    collections.defaultdict: lambda it: [it.default_factory, *flat(it.items())],
    collections.OrderedDict: lambda it: [len(it), *flat(it.items()), *flat(vars(it).items())],
    collections.Counter: lambda it: [len(it), *flat(it.items()), *flat(vars(it).items())],
    types.SimpleNamespace: lambda it: flat(vars(it).items()),
}
# By package and name, since their modules need not be loaded. All of them are immutable.
BY_NAME: dict[str, Describe] = {
    "zoneinfo ZoneInfo": zone,
    "dateutil tzutc": lambda _: [],
    "dateutil tzlocal": lambda it: [it._std_offset, it._dst_offset, it._tznames],
    "dateutil tzoffset": lambda it: [it.tzname(None), it.utcoffset(None)],
    "dateutil tzfile": lambda it: [it._filename, it._trans_list, repr(it._trans_idx)],
    "typing _GenericAlias": lambda it: [it.__origin__, it.__args__],
    "pydantic ByteSize": lambda it: [int(it)],
    "pydantic_core TzInfo": lambda it: [it.utcoffset(None)],
    "pydantic_core Url": text,
    "pydantic_core MultiHostUrl": text,
    **{f"ipaddress IPv{n}{it}": text for n in (4, 6) for it in ("Address", "Network", "Interface")},
}


def parts_of(value: Any) -> Parts | None:
    """All that a function could observe of `value` beside its class, if that is known."""
    kind = type(value)
    package = str(kind.__module__).partition(".")[0]
    is_mutable, found = False, None
    if describe := IMMUTABLE.get(kind) or BY_NAME.get(f"{package} {kind.__qualname__}"):
        found = describe(value)
    elif isinstance(value, enum.Enum):
        found = [value._name_, value._value_]
    elif isinstance(value, tuple) and hasattr(kind, "_fields"):
        is_mutable = hasattr(value, "__dict__")
        found = [kind._fields, *tuple.__iter__(value), *attributes_of(value)]
    elif package == "pytz" and isinstance(value, datetime.tzinfo):
        found = reduced(value)
    elif describe := MUTABLE.get(kind) or _tables.BY_PACKAGE.get(package):
        is_mutable, found = not _tables.is_plain_value(value), describe(value)
    elif is_record(kind, package) and is_all_attributes(kind):
        is_mutable, found = True, attributes_of(value)
    return None if found is None else Parts(found, is_mutable)


def is_record(kind: type, package: str) -> bool:
    """Whether it is a class that is meant to hold data."""
    modules = (sys.modules.get(name) for name in ("pydantic.main", "pydantic.v1.main"))
    return (
        hasattr(kind, "__dataclass_fields__")
        or hasattr(kind, "__attrs_attrs__")
        or any(issubclass(kind, getattr(module, "BaseModel", ())) for module in modules)
        or package == "pydantic"
        and kind.__module__ in ("pydantic.networks", "pydantic.types")
    )


def is_plain_named_tuple(kind: Any) -> bool:
    """Whether its name and its fields say all about it, as they do for the rows of pandas."""
    if kind.__bases__ != (tuple,) or not hasattr(kind, "_fields"):
        return False
    has_own_text = getattr(kind.__repr__, "__code__", None) is not PlainTuple.__repr__.__code__
    return not has_own_text and set(vars(kind)) - set(kind._fields) == set(vars(PlainTuple))


def data_of_class(kind: type) -> list[object]:
    """The names and values of its public attributes that are plain data."""
    pairs = (pair for base in kind.__mro__[:-1] for pair in vars(base).items())
    plain = (*SIMPLE, tuple, list, dict, set, frozenset)
    return flat((name, it) for name, it in pairs if type(it) in plain and name[:1] != "_")


def hidden_state_of(value: Any) -> list[object]:
    """For an object that is not understood: what is known of its state beside its attributes."""
    if isinstance(value, dict):
        return flat(dict.items(value))
    if isinstance(value, list | set | collections.deque):
        return list(value)
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return [value.getstate()]
    if type(value).__module__.startswith("numpy.random"):
        return [getattr(value, "bit_generator", getattr(value, "_bit_generator", value)).state]
    return []


def slots_of(kind: type) -> list[Any]:
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return [member for member in members if type(member) is types.MemberDescriptorType]


def is_all_attributes(kind: type) -> bool:
    """Whether its objects have no state in C, as they do if it derives from `dict`."""
    pointers = len(slots_of(kind)) + (kind.__dictoffset__ > 0) + (kind.__weakrefoffset__ > 0)
    return not kind.__itemsize__ and kind.__basicsize__ == object.__basicsize__ + POINTER * pointers


def attributes_of(value: object) -> list[object]:
    """Names and values in turn, whether they are fields or not."""
    kind = type(value)
    found = list(object.__getattribute__(value, "__dict__").items()) if kind.__dictoffset__ else []
    for slot in slots_of(kind):
        # attrs keeps an object's hash there once it has been asked for.
        if slot.__name__ != "_attrs_cached_hash":
            with contextlib.suppress(AttributeError):
                found.append((slot.__name__, slot.__get__(value)))
    return flat(found)
