"""What tells a function's results from those of every other, in any process and after any edit."""

import dis
import functools
import hashlib
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pagepool._keys import encode_part, join, name_of

EMPTY = object()


def content(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return EMPTY


class Encoder:
    """Encodes functions, and whatever else a function may have captured."""

    def __init__(self, skips_unknown: bool) -> None:
        self.skips_unknown = skips_unknown
        self.seen: list[object] = []

    def encode(self, value: object, depth: int = 0) -> bytes:
        return encode_part(value, depth, self.fallback)

    def fallback(self, value: Any, depth: int) -> bytes | None:
        parts = self.parts_of(value)
        if parts is None:
            return b"-" if self.skips_unknown else None
        return join(b"F", [name_of(type(value)), self.encode(parts, depth)])

    def parts_of(self, value: Any) -> tuple[object, ...] | None:
        # A recursive function captures itself.
        for number, earlier in enumerate(self.seen):
            if earlier is value:
                return (number,)
        if value is EMPTY:
            return ()
        if isinstance(value, FunctionType):
            # `functools.wraps` copies the attribute to any decorator above.
            memo = getattr(value, "_memo", None)
            if memo and memo.function is getattr(value, "__wrapped__", None):
                return (memo.function,)
            self.seen.append(value)
            captured = [content(cell) for cell in value.__closure__ or ()]
            return (
                name_of(value),
                value.__code__,
                value.__defaults__,
                value.__kwdefaults__,
                captured,
            )
        if isinstance(value, CodeType):
            return code_parts(value)
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, BuiltinFunctionType):
            return name_of(value), value.__self__
        if isinstance(value, ModuleType):
            return (value.__name__,)
        if isinstance(value, type):
            # One statement inside a function makes many classes of one name.
            return None if "<locals>" in value.__qualname__ else (name_of(value),)
        if hasattr(type(value), "_take_turn"):
            return (value.name,)
        if hasattr(value, "cache_parameters"):
            return (value.__wrapped__,)
        return None


def code_parts(code: CodeType) -> tuple[object, ...]:
    """All but its file and its line numbers, so that a function may move."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return code.co_code, code.co_exceptiontable, code.co_consts, counts, names


def assigned_by(code: CodeType) -> set[str]:
    """The variables of enclosing functions that this code assigns to."""
    stores = (step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF")
    inner = (assigned_by(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(stores).union(*inner)


class Identity:
    """A digest of a function's name, its code and the values that it has captured.

    It is taken at the first call, and again when other code assigns to a captured variable.
    """

    def __init__(self, function: Any, version: object) -> None:
        self.function, self.version = function, version
        self.watched: list[int] = []
        if isinstance(function, FunctionType):
            own, names = assigned_by(function.__code__), function.__code__.co_freevars
            self.watched = [number for number, name in enumerate(names) if name not in own]
        self.known: tuple[list[object], bytes] | None = None

    def digest(self) -> bytes:
        captured = [content(self.function.__closure__[number]) for number in self.watched]
        known = self.known
        if known is None or any(
            old is not new for old, new in zip(known[0], captured, strict=True)
        ):
            known = self.known = captured, self.compute()
        return known[1]

    def compute(self) -> bytes:
        function = self.function
        if isinstance(function, FunctionType):
            # Its defaults are in each call's key, or else `key=` has made them of no account.
            function = FunctionType(function.__code__, {}, closure=function.__closure__)
            function.__module__ = self.function.__module__
            function.__qualname__ = self.function.__qualname__
        try:
            encoded = Encoder(skips_unknown=self.version is not None).encode(function)
        except TypeError as error:
            cause = str(error).partition(";")[0]
            raise TypeError(
                f"cannot tell {self.function!r} from functions that have captured other values: "
                f"{cause}; pass version= to memoize, with a value that stands for what it captures"
            ) from None
        return hashlib.sha256(join(b"", [encoded, encode_part(self.version, 0, None)])).digest()
