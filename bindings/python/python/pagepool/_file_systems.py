"""Which fsspec file systems are understood, and what tells two of one class apart."""

from typing import Any

from pagepool._sameness import Encoder, UnknownError

LOCAL = "fsspec.implementations.local.LocalFileSystem"
MEMORY = "fsspec.implementations.memory.MemoryFileSystem"
HTTP = "fsspec.implementations.http.HTTPFileSystem"
ZIP = "fsspec.implementations.zip.ZipFileSystem"
TAR = "fsspec.implementations.tar.TarFileSystem"
S3 = "s3fs.core.S3FileSystem"
AS_ASYNC = "fsspec.implementations.asyn_wrapper.AsyncFileSystemWrapper"

# Options that are known to have no bearing on which bytes are read.
NEUTRAL = (
    *("skip_instance_cache", "asynchronous", "loop", "auto_mkdir"),
    *("use_listings_cache", "listings_expiry_time", "max_paths"),
)


def class_of(thing: object) -> str:
    """By name, since its package need not be installed."""
    return f"{type(thing).__module__}.{type(thing).__qualname__}"


def derives_from(thing: object, name: str) -> bool:
    return any(f"{base.__module__}.{base.__qualname__}" == name for base in type(thing).__mro__)


def encode_options(options: dict[str, Any], *more: object) -> bytes:
    """It raises `UnknownError` for an option that is not understood."""
    pairs = [(name, options[name]) for name in sorted(options) if name not in NEUTRAL]
    return Encoder().encode_all([pairs, *more])


def configuration_of(fs: Any) -> bytes | None:
    """Its class with its options. `None` unless all that have the same read the same bytes."""
    kind = class_of(fs)
    try:
        if kind in (LOCAL, MEMORY, HTTP, S3):
            # These can be assigned to after it was made.
            later = [getattr(fs, name, None) for name in ("kwargs", "s3_additional_kwargs")]
            later = [encode_options(options or {}) for options in later]
            return encode_options(fs.storage_options, kind, fs.storage_args, later)
    except UnknownError:
        pass
    return None


def forget_listings(fs: Any, path: str) -> None:
    """So that the next `info` asks the source."""
    fs.invalidate_cache(path)
    for listed in (path, fs._parent(path)):
        fs.dircache.pop(listed, None)
