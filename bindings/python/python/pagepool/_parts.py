"""The list of what is understood: for each kind of object, the parts that say all about it.

No other package is imported here. One whose object has been passed is loaded already.
"""

import array
import collections
import datetime
import decimal
import enum
import fractions
import hashlib
import pathlib
import re
import sys
import types
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pagepool import _tables
from pagepool._keys import SIMPLE, flat

POINTER = tuple.__itemsize__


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


Describe = Callable[[Any], Iterable[object] | None]

IMMUTABLE: dict[type, Describe] = {
    tuple: iter,
    frozenset: iter,
    slice: lambda it: [it.start, it.stop, it.step],
    type(NotImplemented): text,
    datetime.datetime: moment,
    datetime.time: moment,
    datetime.timezone: lambda it: it.__getinitargs__(),
    re.Pattern: lambda it: [it.pattern, it.flags],
    **dict.fromkeys([range, decimal.Decimal, fractions.Fraction, uuid.UUID], text),
    **dict.fromkeys([datetime.date, datetime.timedelta], text),
    **dict.fromkeys([pathlib.PurePosixPath, pathlib.PureWindowsPath, pathlib.PosixPath], text),
}
MUTABLE: dict[type, Describe] = {
    list: list,
    set: list,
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
    "dateutil tzoffset": lambda it: [it.tzname(None), it.utcoffset(None)],
    "dateutil tzfile": lambda it: [it._filename, it._trans_list, repr(it._trans_idx)],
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
        found = [value._name_, value._value_ if type(value._value_) in SIMPLE else None]
    elif package == "pytz" and isinstance(value, datetime.tzinfo):
        found = reduced(value)
    elif describe := MUTABLE.get(kind) or _tables.BY_PACKAGE.get(package):
        is_mutable, found = not _tables.is_plain_value(value), describe(value)
    elif isinstance(value, tuple) and hasattr(kind, "_fields"):
        is_mutable = hasattr(value, "__dict__")
        found = [kind._fields, *tuple.__iter__(value), *attributes_of(value)]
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
        try:
            content = slot.__get__(value)
        except AttributeError:
            continue
        # Pydantic's set of names would otherwise have another order in each process.
        is_names = slot.__name__.endswith("fields_set__") and type(content) is set
        found.append((slot.__name__, sorted(content) if is_names else content))
    return flat(found)
