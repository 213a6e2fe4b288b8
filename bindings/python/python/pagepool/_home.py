"""Where a cache lives: its data directory, its daemon and its pool."""

import fcntl
import hashlib
import os
import stat
import tempfile
import warnings
from pathlib import Path

from pagepool._native import Backend, connect_sharing, has_setting, make_pool
from pagepool.errors import Error, StorageError

POLICY = "adaptive"
# A daemon that serves one cache has no files and no batches, and may have many processes.
ONLY_A_CACHE: dict[str, str | int] = {
    "max_backends": 256,
    "max_relations": 16,
    "batch_pages": 1,
    "autoprewarm": "off",
}
MAX_POOL_NAME = 63
DEFAULT_SHARED_BUFFERS = 128 << 20


def private_directory(name: str) -> Path:
    """Anybody who could write there could have this process unpickle their data."""
    own = Path(f"pagepool-{os.geteuid()}")
    try:
        own = (os.environ.get("PAGEPOOL_CACHE_HOME") or tempfile.gettempdir()) / own
        own.mkdir(0o700, parents=True, exist_ok=True)
        found = own.lstat()
    except OSError as error:
        raise StorageError(f"could not make {own}: {error}; set PAGEPOOL_CACHE_HOME") from error
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise StorageError(
            f"{own} is not a directory of this user's alone; remove it, or set PAGEPOOL_CACHE_HOME"
        )
    return own / name


def pool_name(cache: str) -> str:
    if len(cache.encode()) <= MAX_POOL_NAME and cache.lower() not in ("default", "recycle"):
        return cache
    return "cache-" + hashlib.sha256(cache.encode()).hexdigest()[:16]


def join(directory: Path, wishes: dict[str, str | int]) -> Backend:
    """Joins or starts the daemon. What its settings file says goes before `wishes`."""
    start = {name: value for name, value in wishes.items() if not has_setting(directory, name)}
    return connect_sharing(directory, None, True, start, True)


def join_own(directory: Path, wishes: dict[str, str | int]) -> Backend:
    """The same for a cache's own daemon, whose segment can be given up if it stands in the way."""

    def attempt() -> Backend | None:
        try:
            return join(directory, wishes)
        except Error as error:
            if "cannot be adopted as it has no name" not in str(error):
                raise
            return None

    if backend := attempt():
        return backend
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        # One at a time, so that nobody removes the lock file that another has just made.
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        if backend := attempt():
            return backend
        # The killed daemon's clients leave its segment when they find this file gone.
        (directory / "pagepool.lock").unlink(missing_ok=True)
        return join(directory, wishes)
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def attach(name: str, size: int | None, data_dir: Path | None) -> tuple[Backend, str | None]:
    """Joins or starts the daemon, and gives the cache's pool unless that is the default one."""
    policy: dict[str, str | int] = {"buffer_pool_algorithm": POLICY}
    memory: dict[str, str | int] = {} if size is None else {"shared_buffers": size}
    if data_dir is None:
        backend = join_own(private_directory(name), policy | memory | ONLY_A_CACHE)
    elif os.access(data_dir / "pagepool.toml", os.F_OK):
        # The daemon is there for others too, so the cache asks only for what it cannot do without.
        backend = join(data_dir, memory if (size or 0) > DEFAULT_SHARED_BUFFERS else {})
    else:
        backend = join(data_dir, policy | memory)
    if size is None:
        return backend, None

    pools, pool = backend.stats()["pools"], pool_name(name)
    frames, wanted = sum(each["nbuffers"] for each in pools), size // backend.page_size
    if any(each["name"] == pool for each in pools):
        return backend, pool
    if data_dir is not None and wanted < frames:
        make_pool(backend, pool, POLICY, size)
        return backend, pool
    if wanted != frames:
        warnings.warn(
            f"cache {name!r} asks for {size} bytes, but its daemon in {backend.data_dir} has "
            f"{frames * backend.page_size}, since it was already running or its settings say so",
            RuntimeWarning,
            stacklevel=3,
        )
    return backend, None
