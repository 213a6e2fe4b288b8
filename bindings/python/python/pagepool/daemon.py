"""A daemon that belongs to this program."""

import atexit
import os
from pathlib import Path
from typing import Self

from pagepool import _native


class Daemon:
    """A running daemon, from `start`. It stops at the latest when this process ends.

    That, and leaving its `with` block, first rolls back the batches that this process left open.
    """

    def __init__(self, native: _native.Daemon) -> None:
        self._native = native
        atexit.register(self._leave_at_exit)

    def _leave_at_exit(self) -> None:
        self._native.leave(True)

    @property
    def data_dir(self) -> Path:
        """Where any process of this user can connect."""
        return self._native.data_dir

    @property
    def pid(self) -> int:
        """The postmaster's process id."""
        return self._native.pid

    def connect(
        self, lock_timeout: float | None = None, follow_forks: bool = False
    ) -> _native.Backend:
        """As `pagepool.connect`."""
        return _native.connect(self.data_dir, lock_timeout, follow_forks)

    def stop(self) -> None:
        """Writes every dirty page and waits for the exit. In a forked child it does nothing."""
        self._native.stop()
        atexit.unregister(self._leave_at_exit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._native.leave(False)
        atexit.unregister(self._leave_at_exit)


def start(data_dir: str | os.PathLike[str] | None = None, **settings: str | int | bool) -> Daemon:
    """Starts a daemon in `data_dir`, or else in a temporary directory that goes when it does.

    `settings` are those of `pagepool.toml`. The daemon is forked and keeps a copy of this process's
    memory, so start it early.
    """
    pairs = [(name, str(value)) for name, value in settings.items()]
    return Daemon(_native.Daemon(data_dir, pairs))
