"""The parts of the arrays and tables of NumPy, pandas and Arrow. See `_parts`."""

import hashlib
import sys
from collections.abc import Callable
from typing import Any

Found = list[object] | None


def is_plain_value(value: object) -> bool:
    """Whether it is a scalar or a type of one of these packages, and so never changes."""
    numpy, module = sys.modules.get("numpy"), type(value).__module__
    if numpy and isinstance(value, numpy.dtype | numpy.generic):
        return not isinstance(value, numpy.void)
    return module.startswith("pandas") and type(value).__name__ in PANDAS_SCALARS


def of_numpy(value: Any) -> Found:
    numpy = sys.modules["numpy"]
    if isinstance(value, numpy.dtype):
        fields = [value[name] for name in value.names or ()]
        extra = dict(value.metadata) if value.metadata else None
        return [repr(value), extra, value.subdtype, *fields]
    if callable(value):
        name = getattr(value, "__name__", "")
        return [name] if getattr(numpy, name, None) is value else None
    if type(value) not in (numpy.ndarray, numpy.memmap) and not isinstance(value, numpy.generic):
        return None
    items = numpy.asarray(value)
    layout = None if items.flags.c_contiguous else items.strides
    place = [getattr(value, name, None) for name in ("filename", "offset", "mode")]
    found = [items.dtype, items.shape, layout, items.flags.writeable, *place]
    if items.dtype.names:
        # Field by field, since the bytes between them may be anything.
        return [*found, *(items[name] for name in items.dtype.names)]
    if items.dtype.hasobject or items.dtype.kind == "T":
        return [*found, *items.reshape(-1).tolist()]
    items = numpy.ascontiguousarray(items.T if items.flags.f_contiguous else items).reshape(-1)
    return [*found, hashlib.sha256(items.view("u1") if items.nbytes else b"").digest()]


PANDAS_SCALARS: dict[str, Callable[[Any], list[object]]] = {
    "NAType": lambda _: [],
    "NaTType": lambda _: [],
    "Timestamp": lambda it: [it.asm8, it.fold, it.tzinfo],
    "Timedelta": lambda it: [it.asm8],
    "Period": lambda it: [it.ordinal, it.freq],
    "Interval": lambda it: [it.left, it.right, it.closed],
}


def of_column(column: Any) -> Any:
    """The array of a series or an index."""
    if not isinstance(column.dtype, sys.modules["numpy"].dtype) or column.dtype.kind in "mM":
        return column.array
    # How a column lies in memory is pandas' own business, and changes as it is read.
    items = sys.modules["numpy"].ascontiguousarray(column.to_numpy()).view()
    items.flags.writeable = False
    return items


def of_pandas(value: Any) -> Found:
    pandas, kind = sys.modules["pandas"], type(value)
    if describe := PANDAS_SCALARS.get(kind.__name__):
        return describe(value)
    if kind in (pandas.DataFrame, pandas.Series):
        is_frame = kind is pandas.DataFrame
        columns = [column for _, column in value.items()] if is_frame else [value]
        own = {name: it for name, it in vars(value).items() if not name.startswith("_")}
        facts = [value.attrs, value.flags.allows_duplicate_labels, own]
        labels = value.columns if is_frame else value.name
        # Views, since it is of no account which tables have one index object.
        return [*facts, labels, value.index.view(), *map(of_column, columns)]
    if kind is pandas.RangeIndex:
        return [value.name, value.start, value.stop, value.step]
    if kind is pandas.MultiIndex:
        return [tuple(value.names), value.sortorder, *value.levels, *value.codes]
    if isinstance(value, pandas.Index):
        return [value.name, getattr(value, "freq", None), of_column(value)]
    if isinstance(value, pandas.offsets.BaseOffset):
        return [
            value.n,
            value.normalize,
            sorted({**value.kwds, "calendar": None}.items()),
            calendar_of(value),
        ]
    if isinstance(value, pandas.api.extensions.ExtensionDtype):
        return [repr(value), *(getattr(value, name) for name in value._metadata)]
    return of_extension_array(value, pandas.arrays)


def calendar_of(offset: Any) -> object:
    calendar = offset.kwds.get("calendar")
    return calendar and (calendar.weekmask, calendar.holidays)


def of_extension_array(value: Any, arrays: Any) -> Found:
    kind = type(value)
    if kind is sys.modules["pandas"].Categorical:
        return [value.ordered, value.categories.view(), value.codes]
    if kind in (arrays.IntegerArray, arrays.FloatingArray, arrays.BooleanArray):
        return [value.isna().copy(), value.to_numpy(value.dtype.numpy_dtype, True, False)]
    if kind in (arrays.DatetimeArray, arrays.TimedeltaArray, arrays.PeriodArray):
        facts = [getattr(value, name, None) for name in ("unit", "tz", "freq")]
        return [*facts, value.asi8.copy()]
    if kind is arrays.NumpyExtensionArray:
        return [value.to_numpy(copy=True)]
    if kind is arrays.IntervalArray:
        return [value.closed, value.left, value.right]
    if kind is arrays.SparseArray:
        return [len(value), value.kind, value.fill_value, value.sp_index.indices, value.sp_values]
    if kind in (arrays.StringArray, arrays.ArrowStringArray):
        is_arrow = kind is arrays.ArrowStringArray
        return [value.dtype.na_value, value.__arrow_array__() if is_arrow else value.tolist()]
    if kind is arrays.ArrowExtensionArray:
        return [value.__arrow_array__()]
    return None


class Digest:
    """A file that keeps only a digest of what is written to it."""

    closed = False

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update


def of_arrow(value: Any) -> Found:
    arrow = sys.modules["pyarrow"]
    if isinstance(value, arrow.DataType):
        value = arrow.field("", value)
    if isinstance(value, arrow.Field):
        value = arrow.schema([value])
    if isinstance(value, arrow.Schema):
        return [value.serialize().to_pybytes()]
    if isinstance(value, arrow.Scalar):
        value = arrow.repeat(value, 1)
    if isinstance(value, arrow.Array | arrow.ChunkedArray):
        value = arrow.table([value], [""])
    if not isinstance(value, arrow.Table | arrow.RecordBatch):
        return None
    digest = Digest()
    with arrow.ipc.new_stream(arrow.PythonFile(digest, "w"), value.schema) as stream:
        stream.write(value)
    chunks = [tuple(map(len, getattr(column, "chunks", ()))) for column in value.columns]
    # A batch with no rows is not written, though it has dictionaries.
    parts = (part for column in value.columns for part in getattr(column, "chunks", [column]))
    unused = [it.dictionary for it in parts if not len(it) and hasattr(it, "dictionary")]
    return [value.num_rows, digest.hash.digest(), tuple(chunks), *unused]


BY_PACKAGE: dict[str, Callable[[Any], Found]] = {
    "numpy": of_numpy,
    "pandas": of_pandas,
    "pyarrow": of_arrow,
}
