"""Where a cache lives: its data directory, its daemon and its pool."""

import hashlib
import os
import stat
import tempfile
import warnings
from pathlib import Path

from pagepool._native import Backend, connect, make_pool
from pagepool.errors import StorageError

POLICY = "adaptive"
# A daemon that serves one cache has no files and no batches, and may have many processes.
ONLY_A_CACHE: dict[str, str | int] = {
    "max_backends": 256,
    "max_relations": 16,
    "batch_pages": 1,
    "autoprewarm": "off",
}
MAX_POOL_NAME = 63


def private_directory(name: str) -> Path:
    """Anybody who could write there could have this process unpickle their data."""
    home = Path(os.environ.get("PAGEPOOL_CACHE_HOME") or tempfile.gettempdir())
    own = home / f"pagepool-{os.geteuid()}"
    try:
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


def attach(name: str, size: int | None, data_dir: Path | None) -> tuple[Backend, str | None]:
    """Joins or starts the daemon, and gives the cache's pool unless that is the default one."""
    settings: dict[str, str | int] = {"buffer_pool_algorithm": POLICY}
    if size is not None:
        settings["shared_buffers"] = size
    if data_dir is None:
        backend = connect(private_directory(name), start=settings | ONLY_A_CACHE)
    else:
        backend = connect(data_dir, start=settings)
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
            f"cache {name!r} asks for {size} bytes, but its daemon is already running with "
            f"{frames * backend.page_size}; that holds until the one in {backend.data_dir} stops",
            RuntimeWarning,
            stacklevel=3,
        )
    return backend, None
