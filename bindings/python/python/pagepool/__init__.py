"""One page cache in shared memory, for many processes.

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
import json  # noqa: F401

from pagepool import _commands, _stream  # noqa: F401
from pagepool._native import Backend, Batch, Relation, __version__, connect
from pagepool.daemon import Daemon, start
from pagepool.errors import (
    DisconnectedError,
    Error,
    ExhaustedError,
    LockTimeoutError,
    NotFoundError,
    OutOfRangeError,
    StorageError,
    UsageError,
)
from pagepool.file import RelationFile

__all__ = [
    "Backend",
    "Batch",
    "Daemon",
    "DisconnectedError",
    "Error",
    "ExhaustedError",
    "LockTimeoutError",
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
