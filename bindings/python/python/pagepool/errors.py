"""What pagepool raises. Each message names the cause and, where there is one, the way out."""


class Error(Exception):
    """Any failure of pagepool."""


class DisconnectedError(Error, ConnectionError):
    """No daemon runs, it has stopped, or the backend is closed or was inherited through a fork."""


class NotFoundError(Error, FileNotFoundError):
    """There is no such relation or pool."""


class OutOfRangeError(Error, IndexError):
    """The block or the bytes are not inside the relation."""


class LockTimeoutError(Error, TimeoutError):
    """A wait lasted `lock_timeout`."""


class ExhaustedError(Error):
    """A limit is reached, or every frame is in use."""


class UsageError(Error, ValueError):
    """The call is wrong."""


class StorageError(Error, OSError):
    """A file could not be read, written or synced."""


class NotDurableError(StorageError):
    """The batch is committed and others see it, but it may not be on disk. Do not repeat it."""
