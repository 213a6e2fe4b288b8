"""Feeds a stream from any iterable, which may be endless."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

Pages = Iterator[tuple[int, memoryview]]

# The most pages that the pool loads in one go.
BLOCKS_AT_ONCE = 128


def stream(read: Callable[[list[int]], Pages], blocks: Iterable[int]) -> Pages:
    rest = iter(blocks)
    while some := list(islice(rest, BLOCKS_AT_ONCE)):
        yield from read(some)
