"""A memoized function gives what the plain one does, whatever it is passed and has captured."""

import argparse
import array
import collections
import copy
import dataclasses
import datetime
import decimal
import enum
import functools
import io
import itertools
import operator
import os
import random
import re
import string
import sys
import threading
import types
import uuid
import warnings
import zoneinfo
from pathlib import Path, PurePosixPath

import attrs
import dateutil.tz
import numpy
import pandas
import pyarrow
import pydantic
import pytest
import pytz
from hypothesis import given
from hypothesis import strategies as st

from support import run

Point = collections.namedtuple("Point", "x y")
Colour = enum.Enum("Colour", "RED GREEN", module=__name__)


@dataclasses.dataclass
class Query:
    table: object
    tenant: dataclasses.InitVar[object] = None

    def __post_init__(self, tenant):
        self.owner = tenant


@attrs.define
class Slotted:
    size: object


class Model(pydantic.BaseModel, extra="allow"):
    size: int = 1
    link: pydantic.AnyUrl | None = None
    when: datetime.datetime | None = None
    _secret: int = 0


class Times:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, *args, **kwargs):
        return observe([self.factor, args, kwargs])


def with_(thing, **attributes):
    for name, value in attributes.items():
        setattr(thing, name, value)
    return thing


def lookalikes():
    """No two of them may share a result."""
    noon, shared = datetime.datetime(2020, 1, 1, 12), []
    zones = [datetime.UTC, datetime.timezone(datetime.timedelta(), "GMT"), dateutil.tz.tzutc()]
    for name in ("Europe/London", "Africa/Abidjan"):
        zones += zoneinfo.ZoneInfo(name), dateutil.tz.gettz(name), pytz.timezone(name)
    series, frame, days = pandas.Series, pandas.DataFrame, pandas.date_range("2020", periods=2)
    kinds = "int64", "int32", "Int64", "int64[pyarrow]", "float64", "Float64", "category", object
    square, table = numpy.arange(4).reshape(2, 2), pyarrow.table({"a": [1, 2]})
    return [
        *(0, 0.0, -0.0, False, 0j, "", b"", bytearray(), None, float("nan"), -float("nan")),
        *({"a": 1, "b": 2}, {"b": 2, "a": 1}, set([1, 9]), set([9, 1]), [shared, shared], [[], []]),
        *([(shared,)] * 2, [([],), ([],)], (), [], {}, collections.OrderedDict(), Point(1, 2)),
        *(collections.defaultdict(list), collections.defaultdict(int), collections.Counter()),
        *(collections.deque(), collections.deque(maxlen=1), array.array("b"), array.array("B")),
        *(decimal.Decimal("1.0"), decimal.Decimal("1.00"), uuid.UUID(int=1), uuid.UUID(int=2)),
        *(Path("a"), PurePosixPath("a"), re.compile("a"), re.compile("a", re.I), *Colour, int, len),
        *(noon, noon.replace(fold=1), *(noon.replace(tzinfo=zone) for zone in zones)),
        *(Query(1, "ann"), Query(1, "bob"), with_(Query(1, "ann"), more=1), Slotted(1), Slotted(2)),
        *(Model(), Model(size=1), Model(more=1), with_(Model(), _secret=1), Model(link="ftp://a")),
        *(Model(link="ftp://b"), Model(when="2020-01-01T01:00+01:00")),
        *(Model(when="2020-01-01T00:00Z"), types.SimpleNamespace(a=1), lambda: 1, lambda: 2),
        *(square, square.T.copy().T, square.astype("u8"), square.astype(object), numpy.int8(1)),
        *(square.astype(numpy.dtype("i8", metadata={"unit": "m"})), numpy.dtype("i1"), numpy.sin),
        *(series([1, 2], dtype=kind) for kind in kinds),
        *(
            series([1, 2], name="a"),
            series([1, 2], [0, 1]),
            series([1, 2], days),
            series([1, None]),
        ),
        *(series([1, 2], pandas.DatetimeIndex(list(days))), series([1, None], dtype="Int64")),
        *(series(["a"], dtype=kind) for kind in ("str", "string[python]", "string", object)),
        *(series(days), series(days.tz_localize("UTC")), series(days.tz_localize("Etc/GMT"))),
        *(series(days.as_unit("s")), series(days.to_period()), series(days - days)),
        *(pandas.Categorical([1], [1, 2]), pandas.Categorical([1], [1, 2], True), pandas.NA),
        *(series(pandas.arrays.SparseArray([0, 1], fill_value=fill)) for fill in (0, 1)),
        *(pandas.interval_range(0, 2), pandas.interval_range(0, 2, closed="left"), pandas.NaT),
        *(frame({"a": [1], "b": [2]}), frame({"b": [2], "a": [1]}), frame({"a": [1], "b": [3]})),
        *(with_(frame({"a": [1], "b": [2]}), attrs={"unit": "m"}), frame({"a": [[1]]}), frame()),
        *(frame({"a": [1], "b": [2]}).set_index(["a", "b"]), pandas.Timestamp(noon), days[0]),
        *(pandas.offsets.CustomBusinessDay(weekmask=it) for it in ("Mon", "Tue")),
        *(table, table.slice(1), table.slice(0, 1), table.replace_schema_metadata({"a": "b"})),
        *(table.to_batches()[0], table["a"], pyarrow.chunked_array([[1], [2]]), table.schema),
        *(pyarrow.array([1, 2]), pyarrow.array([1, 2], "int32"), pyarrow.scalar(1), pyarrow.int8()),
        *(pyarrow.array([name]).dictionary_encode()[:n] for name in "ab" for n in (0, 1)),
        *(
            {*"abcdefgh"},
            numpy.mean,
            str.lower,
            list[int],
            dateutil.tz.tzlocal(),
            series([1]).array,
        ),
        *(next(frame({name: [1]}).itertuples()) for name in "ab"),
        *(pandas.DateOffset(months=1, days=2), frame({"a": ["text"]}).dtypes, pydantic.ByteSize(1)),
        *(series(1, pandas.date_range("2024-01-01", periods=2, freq=it)) for it in "DB"),
        numpy.ones(2, numpy.dtype("i1,i8", align=True)),
    ]


def draw(value):
    return os.urandom(8).hex()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_lookalikes_differ_and_each_is_found_again_in_any_process(cache):
    results = list(map(cache.memoize(draw), values := lookalikes()))
    for value, result in zip(values, results, strict=True):
        assert results.count(result) == 1, value
    script = "import pagepool, test_memoize_sameness as t; "
    script += "print(*map(pagepool.Cache('things').memoize(t.draw), t.lookalikes()))"
    path = f"{Path(__file__).parent}:{os.environ['PYTHONPATH']}"
    again = run(sys.executable, "-c", script, env=os.environ | {"PYTHONPATH": path}).split()
    assert [it for it, old, new in zip(values, results, again, strict=True) if old != new] == []


def test_it_imports_no_package_to_look_at_an_argument():
    script = """
import dataclasses, sys, pagepool
Box = dataclasses.make_dataclass("Box", ["size"])
pagepool.Cache("things", "1MB").memoize(lambda *args: 1)(Box(1), {1: [2]}, len)
print([name for name in ("numpy", "pandas", "pyarrow", "pydantic", "attr") if name in sys.modules])
"""
    assert run(sys.executable, "-c", script) == "[]\n"


def observe(value, seen=None):
    """All that a function can find out about a generated value, with which parts are one object."""
    seen = [] if seen is None else seen
    if isinstance(value, list | dict | Query):
        if (place := next((n for n, it in enumerate(seen) if it is value), None)) is not None:
            return f"@{place}"
        seen.append(value)
    if isinstance(value, dict | Query):
        parts = list((value if isinstance(value, dict) else vars(value)).items())
    elif isinstance(value, list | tuple | set):
        parts = list(value)
    else:
        return repr(value)
    return f"{type(value).__name__}({','.join(observe(part, seen) for part in parts)})"


# Few and alike, so that calls that must not share a result come together.
atoms = st.sampled_from([0, 1, 1.0, True, 9, "a", None])
values = st.recursive(
    atoms,
    lambda parts: st.one_of(
        st.lists(parts, max_size=2),
        parts.map(lambda it: (it, it)),
        st.permutations("ab").map(dict.fromkeys),
        st.dictionaries(st.sampled_from("ab"), parts),
        st.permutations([1, 9]).map(set),
        st.builds(Query, st.just(0), parts),
    ),
    max_leaves=3,
)


def closure(value):
    held = [value]
    return lambda *args, **kwargs: observe([held, args, kwargs]), held.append


def rebound(value):
    def assign(new):
        nonlocal value
        value = new

    return lambda *args, **kwargs: observe([value, args, kwargs]), assign


def through_helper(value):
    helper, change = rebound(value)
    return lambda *args, **kwargs: helper(*args, **kwargs), change


def with_default(value):
    def function(*args, extra=value, **kwargs):
        return observe([extra, args, kwargs])

    return function, lambda new: function.__kwdefaults__.update(extra=new)


def counting(value):
    count = 0

    def function(*args, **kwargs):
        nonlocal count
        return (count := count + 1)

    return function, id


def filling(value):
    def function(*args, **kwargs):
        for argument in args:
            isinstance(argument, list) and argument.append(0)

    return function, id


def callable_object(value):
    times = Times(value)
    return times, functools.partial(setattr, times, "factor")


def partial(value):
    function = functools.partial(Times.__call__, Query(0))
    function.args[0].factor = value
    return function, lambda new: function.keywords.update(more=new)


MAKERS = closure, rebound, through_helper, with_default, counting, filling, callable_object, partial
steps = st.one_of(
    st.tuples(st.just("make"), st.sampled_from(MAKERS), values, st.booleans()),
    st.tuples(st.just("change"), st.integers(0, 2), values),
    *[
        st.tuples(
            st.just("call"),
            st.integers(0, 2),
            st.lists(values, max_size=1),
            st.lists(st.sampled_from("xy"), unique=True),
        )
    ]
    * 3,
)


def play(program, memoize):
    functions, results = [], []
    for action, *details in program:
        if action == "make":
            maker, value, has_key = details
            function, change = maker(value)
            key = (lambda *args, **kwargs: observe([args, kwargs])) if has_key else None
            # A key says that nothing else of the arguments counts, not even a change to them.
            functions.append(
                (memoize(version=1, key=None if maker is filling else key)(function), change)
            )
        elif action == "change":
            functions[details[0] % len(functions)][1](details[1])
        else:
            number, args, names = details
            for function, _ in functions[number:] * 2:
                passed = copy.deepcopy(args)
                results += function(*passed, **dict.fromkeys(names, 0)), observe(passed)
    return results


@pytest.mark.filterwarnings("ignore:memoized function")
def test_generated_programs_give_the_same_results(cache):
    @given(st.sampled_from(MAKERS), st.lists(values, min_size=2, max_size=2), st.data())
    def check(maker, captured, data):
        program = [("make", maker, value, data.draw(st.booleans())) for value in captured]
        program += data.draw(st.lists(steps, min_size=8, max_size=20))
        cache.clear()
        expected = play(copy.deepcopy(program), lambda **_: lambda function: function)
        assert play(copy.deepcopy(program), cache.memoize) == expected

    check()
    assert cache.stats()["hits"] > 500


def warnings_of(action):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        action()
    assert all(warning.filename == __file__ for warning in given)
    return [str(warning.message) for warning in given]


def test_what_is_not_understood_is_not_shared_and_says_how_it_could_be(cache):
    class Subpath(PurePosixPath): ...

    def scaled(times, **options):
        return cache.memoize(**options)(lambda: (times(), os.urandom(8)))

    for function, arguments, remedy, hits in [
        (cache.memoize(draw), [Subpath("a")], "key=", 0),
        (cache.memoize(draw), [dataclasses.make_dataclass("Local", [])()], "key=", 2),
        (cache.memoize(lambda held=[]: held.append(1)), [], "name=", 0),  # noqa: B006
        (cache.memoize(functools.partial(draw, [threading.Lock()])), [], "name=", 0),
        (scaled(Times(2), version=1), [], "name=", 2),
    ]:
        (warning,) = warnings_of(lambda: [function(*arguments) for _ in range(3)])  # noqa: B023
        assert remedy in warning and function.cache_info().hits == hits
    first, second, other = (scaled(Times(2), name=name) for name in "aab")
    assert warnings_of(first) == [] and first() == second() != other()


@pytest.mark.filterwarnings("ignore:memoized function")
@pytest.mark.parametrize("version", [None, 1])
def test_a_default_or_a_class_that_changes_is_followed(cache, version):
    options, environment = argparse.Namespace(rate=1), os.environ

    class Settings:
        rate = 1

    def program(memoize):
        rng = random.Random(0)
        functions = [
            lambda options=options: options.rate,
            lambda environment=environment: environment["RATE"],
            lambda rng=rng: rng.random(),
            lambda: Settings.rate,
        ]
        functions = list(map(memoize, functions))
        for rate in (1, 2):
            options.rate = Settings.rate = rate
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("RATE", str(rate))
                yield [function() for function in functions]

    assert list(program(cache.memoize(version=version))) == list(program(lambda it: it))


def test_an_edit_shows_under_a_wrapper_and_so_does_another_key_or_ttl(cache):
    def edition(result):
        exec(f"class Model:\n def __call__(self): return {result}", found := {"__name__": "models"})
        method = found["Model"]().__call__
        return method.__self__, method, functools.partial(method), functools.cache(method)

    for result in (1, 2):
        assert [cache.memoize(name="model")(it)() for it in edition(result)] == [result] * 4
    assert cache.memoize(key=lambda a, b: (a, b))(operator.sub)(5, 3) == 2
    assert cache.memoize(key=lambda a, b: (b, a))(operator.sub)(3, 5) == -2
    assert cache.memoize(draw)(1) != cache.memoize(ttl=60)(draw)(1)


def test_a_set_of_strings_has_the_order_that_it_has_in_this_process(cache):
    sets = ([{*pair}, {*pair[::-1]}] for pair in itertools.combinations(string.ascii_letters, 2))
    both = next(both for both in sets if list(both[0]) != list(both[1]))
    assert list(map(cache.memoize(lambda it: list(it)), both)) == list(map(list, both))


def test_a_result_that_cannot_be_pickled_is_still_returned(cache):
    function = cache.memoize(lambda: io.BufferedReader(io.BytesIO(b"bytes")))
    (warning,) = warnings_of(lambda: [function(), function()])
    assert "pickled" in warning and function().read() == b"bytes"


def test_a_key_takes_time_in_proportion_to_its_objects(cache):
    graph, tree, nested = ("x" * 10**6,), ("x" * 10**6,), 1
    for level in range(99):
        graph, nested = (graph, graph), {"a": nested} if level % 2 else Query(nested)
    for _ in range(3):
        tree = (tree, (*tree,))
    function = cache.memoize(draw)
    assert function(graph) == function(graph) != function(nested) == function(nested)
    assert cache.set(graph, 1) and cache.set(nested, 2) and cache.set(tree, 3)
    leaf = ("x" * 10**6,)
    assert cache[(((leaf, leaf),) * 2,) * 2] == 3


def test_clearing_one_function_clears_all_its_results_and_no_others(cache):
    def drawing(held):
        return cache.memoize(lambda: (held, os.urandom(8)))

    functions = list(map(drawing, range(1000)))
    results = [function() for function in functions]
    for function in functions[::2]:
        function.cache_clear()
    kept = [function() == result for function, result in zip(functions, results, strict=True)]
    assert kept == [False, True] * 500

    function = drawing(held := [1])
    before = function()
    held[0] = 2
    function.cache_clear()
    held[0] = 1
    assert function() != before
