"""Where a key of a Zarr store is, who reads the same bytes there, and which version it has.

To forget too much costs only time, so a place may stand for several. To share is another matter,
and needs a store that is understood, with all its wrappers.
"""

import asyncio
import hashlib
import os
import posixpath
from pathlib import Path
from typing import Any, NamedTuple

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from pagepool import _keys
from pagepool._file_systems import (
    AS_ASYNC,
    HTTP,
    LOCAL,
    S3,
    class_of,
    configuration_of,
    derives_from,
    forget_listings,
)
from pagepool._versions import KERNEL_TICK, time_to_settle, version_of_info, version_of_stat

# The version of a key that has no value.
ABSENT = "absent"
# The wrappers that hand on every key and every byte as it is.
TRANSPARENT = (
    "zarr.storage._wrapper.WrapperStore",
    "zarr.storage._logging.LoggingStore",
    "pagepool.zarr.CachedStore",
)
# How botocore has found credentials that are the same for every process that finds them.
FIXED_CREDENTIALS = ("explicit", "env", "shared-credentials-file", "config-file")


class Place(NamedTuple):
    """A whole path, whichever store's root it was reached from."""

    kind: str
    path: str

    def encode(self) -> bytes:
        return f"{self.kind}\0{self.path.rstrip('/')}".encode("utf-8", "surrogatepass")

    def ancestors(self) -> tuple[bytes, ...]:
        names = self.path.split("/")
        return tuple(Place(self.kind, "/".join(names[:n])).encode() for n in range(len(names)))

    def is_directory(self) -> bool:
        return self.kind == "file" and Path(self.path).is_dir()


def innermost(store: Store) -> Store:
    return innermost(store._store) if isinstance(store, WrapperStore) else store


def unwrapped(store: Any) -> Any:
    return unwrapped(store._store) if class_of(store) in TRANSPARENT else store


def file_system_of(store: FsspecStore) -> Any:
    return store.fs.sync_fs if class_of(store.fs) == AS_ASYNC else store.fs


def path_in(store: FsspecStore, key: str) -> str:
    return str(store.fs._strip_protocol(f"{store.path.rstrip('/')}/{key}".rstrip("/")))


def place_of(store: Store, key: str) -> Place:
    store = innermost(store)
    if isinstance(store, LocalStore):
        return Place("file", os.path.realpath(store.root / key))
    if not isinstance(store, FsspecStore):
        return Place("", key.strip("/"))
    if derives_from(file_system_of(store), LOCAL):
        return Place("file", os.path.realpath(path_in(store, key)))
    # With no endpoint, since one server can have many names.
    return Place("remote", posixpath.normpath("/" + path_in(store, key).lstrip("/")))


def is_private_by_nature(store: Store) -> bool:
    return type(unwrapped(store)) in (MemoryStore, ZipStore)


async def view_of(store: Store, place: Place, key: str) -> bytes | None:
    """What any store has in common with this one that reads the same bytes, if that is known."""
    store = unwrapped(store)
    if type(store) is LocalStore:
        return place.encode()
    if type(store) is ZipStore:
        version = await version_of(store, key) if store._zmode == "r" else None
        return None if version is None else _keys.encode(("zip", version, key))
    if type(store) is not FsspecStore:
        return None
    fs, configuration = file_system_of(store), configuration_of(file_system_of(store))
    # It takes these for a key that has no value.
    errors = [_keys.name_of(error) for error in store.allowed_exceptions]
    if configuration and class_of(fs) == LOCAL:
        return _keys.encode((place.encode(), errors))
    if not configuration or fs is not store.fs or class_of(fs) not in (HTTP, S3):
        return None
    try:
        peer = await (peer_of_s3(fs) if class_of(fs) == S3 else peer_of_http(fs, store.path))
    except Exception:
        # The store's own read raises what its user expects.
        return None
    return _keys.encode((configuration, peer, errors, path_in(store, key)))


async def peer_of_s3(fs: Any) -> object:
    """The server and the user, either of which may have come from the environment."""
    client = await fs.set_session()
    credentials = client._get_credentials()
    if credentials and credentials.method in FIXED_CREDENTIALS:
        user = (await credentials.get_frozen_credentials()).access_key
    else:
        role = fs.session.get_config_variable("profile"), os.environ.get("AWS_ROLE_ARN")
        user = credentials and (credentials.method, role)
    return client.meta.endpoint_url, user


async def peer_of_http(fs: Any, url: str) -> object:
    session = await fs.set_session()
    cookies = sorted((it.key, it.value, it["domain"], it["path"]) for it in session.cookie_jar)
    return repr((cookies, sorted(session.headers.items()), session.auth))


async def settled_version(stat: Any) -> object:
    """That of the local file that `stat` looks at."""
    try:
        found = stat()
        if 0 < (pause := time_to_settle(found)) <= KERNEL_TICK:
            await asyncio.sleep(pause)
            found = stat()
    except (FileNotFoundError, NotADirectoryError):
        return ABSENT
    except OSError:
        return None
    return None if time_to_settle(found) else version_of_stat(found)


async def version_of(store: Store, key: str) -> object:
    """What tells the key's value from its others. `None` if nothing does."""
    place, store = place_of(store, key), innermost(store)
    if place.kind == "file":
        return await settled_version(Path(place.path).stat)
    if isinstance(store, MemoryStore):
        value = store._store_dict.get(key)
        return ABSENT if value is None else hashlib.sha256(value.to_bytes()).digest()
    if isinstance(store, ZipStore):
        await store._ensure_open()
        archive, member = store._zf.fp, store._zf.NameToInfo.get(key)
        version = archive and await settled_version(lambda: os.fstat(archive.fileno()))
        return version and (version, member and (member.header_offset, member.CRC))
    if not isinstance(store, FsspecStore):
        return None
    forget_listings(file_system_of(store), path_in(store, key))
    try:
        return version_of_info(await store.fs._info(path_in(store, key)))
    except FileNotFoundError:
        return ABSENT
    except Exception:
        return None


def is_outdated(place: Place, version: object) -> bool:
    """Whether a local file has taken the place of `version`. To look costs next to nothing."""
    try:
        return place.kind == "file" and version_of_stat(Path(place.path).stat()) != version
    except OSError:
        return False
