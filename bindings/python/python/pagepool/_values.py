"""How values are stored. The native module handles `bytes`, and decodes `str`, by itself."""

import json
import pickle
import struct
import sys
from typing import Any

from pagepool._warnings import Warner

BYTES, TEXT, ARRAY, PICKLE = range(4)
# An array's description comes after its items, so that those stay aligned.
DESCRIPTION_LENGTH = struct.Struct("<I")
WARNER = Warner()


def encode(value: Any) -> tuple[int, list[Any]]:
    """The flavor, and the buffers that make up the stored bytes."""
    if type(value) is str:
        return TEXT, [value.encode("utf-8", "surrogatepass")]
    numpy = sys.modules.get("numpy")
    if numpy and type(value) is numpy.ndarray and is_plain(value.dtype):
        is_fortran = value.flags.f_contiguous and not value.flags.c_contiguous
        items = numpy.ascontiguousarray(value.T if is_fortran else value).reshape(-1)
        description = json.dumps([value.dtype.str, value.shape, "CF"[is_fortran]]).encode()
        return ARRAY, [items.view("u1"), description, DESCRIPTION_LENGTH.pack(len(description))]
    return PICKLE, [pickle.dumps(value, pickle.HIGHEST_PROTOCOL)]


def is_plain(dtype: Any) -> bool:
    """Whether its `str` says all about it, and its items hold no pointers."""
    return dtype.kind in "biufcmMSU" and dtype.itemsize > 0 and not (dtype.metadata or dtype.names)


def decode(flavor: int, data: bytes | bytearray) -> tuple[Any, ...]:
    """The value, or nothing if this process cannot make it, as after a class was renamed."""
    try:
        return (decode_array(data) if flavor == ARRAY else pickle.loads(data),)
    except MemoryError:
        raise
    except Exception as error:
        WARNER.warn("a cached value could not be read, and counts as a miss", repr(error))
        return ()


def decode_array(data: bytes | bytearray) -> Any:
    import numpy

    end = len(data) - DESCRIPTION_LENGTH.size
    dtype, shape, order = json.loads(data[end - DESCRIPTION_LENGTH.unpack_from(data, end)[0] : end])
    return numpy.ndarray(shape, dtype, data, order=order)
