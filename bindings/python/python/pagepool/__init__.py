"""One page cache in shared memory, for many processes.

cache = pagepool.Cache("thumbnails", size="1GB")
cache.set("cat.jpg", b"...")

with pagepool.start(shared_buffers="64MB") as daemon, daemon.connect() as backend:
    accounts = backend.open("accounts", create=True)
    accounts.extend(100)
    with backend.batch() as batch:
        batch.write(accounts, 3)[0:2] = b"hi"
    with accounts.read(3) as page:
        assert page[0:2] == b"hi"
"""

# The native module uses these from any thread, and must not be the one to load them.
import contextvars  # noqa: F401
import importlib
import json  # noqa: F401
from types import ModuleType

from pagepool import _commands, _keys, _stream, _values  # noqa: F401
from pagepool._native import Backend, Batch, Relation, __version__, connect
from pagepool.cache import Cache
from pagepool.daemon import Daemon, start
from pagepool.errors import (
    DisconnectedError,
    Error,
    ExhaustedError,
    LockTimeoutError,
    NotDurableError,
    NotFoundError,
    OutOfRangeError,
    StorageError,
    UsageError,
)
from pagepool.file import RelationFile

__all__ = [
    "Backend",
    "Batch",
    "Cache",
    "Daemon",
    "DisconnectedError",
    "Error",
    "ExhaustedError",
    "LockTimeoutError",
    "NotDurableError",
    "NotFoundError",
    "OutOfRangeError",
    "Relation",
    "RelationFile",
    "StorageError",
    "UsageError",
    "__version__",
    "connect",
    "start",
]


def __getattr__(name: str) -> ModuleType:
    """`pagepool.fsspec` and `pagepool.zarr` need those packages, so they are imported late."""
    if name in ("fsspec", "zarr"):
        return importlib.import_module(f"pagepool.{name}")
    raise AttributeError(f"module 'pagepool' has no attribute {name!r}")
