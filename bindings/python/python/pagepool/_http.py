"""One version of a file on a web server. fsspec's own file hides the headers that prove it."""

import asyncio
import re
from typing import Any, NoReturn

import aiohttp
from fsspec.asyn import sync

from pagepool._sources import NoVersionError
from pagepool._versions import WHOLE_SECONDS, SourceChangedError, is_settled, is_strong, seconds_of

CHUNK = 1 << 20
# Precondition failed, range not satisfiable, not found and gone.
SAYS_CHANGED = (412, 416, 404, 410)
# With these S3, CloudFront, Google and Azure sign an address, anew for each redirect.
SIGNATURE = re.compile("x-(amz|goog)-.*|signature|expires|policy|key-pair-id|sig|s[te]", re.I)


def validators_of(response: Any) -> tuple[str | None, str | None, str]:
    headers, url = response.headers, response.url
    if response.history:
        url = url.with_query([it for it in url.query.items() if not SIGNATURE.fullmatch(it[0])])
    return headers.get("ETag"), headers.get("Last-Modified"), str(url)


def proves_version(headers: Any) -> bool:
    etag, modified = headers.get("ETag"), seconds_of(headers.get("Last-Modified"))
    # nginx makes its ETag of that time and the size.
    if is_strong(etag) and not (modified and etag.startswith(f'"{int(modified):x}-')):
        return True
    if modified is None or "no-store" in headers.get("Cache-Control", ""):
        return False
    if "*" in headers.get("Vary", ""):
        return False
    now = seconds_of(headers.get("Date"))
    return now - modified > WHOLE_SECONDS if now else is_settled(modified)


class HttpSource:
    def __init__(self, fs: Any, url: str, options: dict[str, Any]) -> None:
        self.fs, self.url, self.options = fs, url, {"allow_redirects": True} | fs.kwargs | options
        self.headers = {**(self.options.pop("headers", None) or {})}
        # The answer of a server that has no ranges, and how much of it has been read.
        self.stream: Any = None
        self.position = 0
        if any(name.lower() in ("range", "accept-encoding") for name in self.headers):
            raise NoVersionError
        self.headers["Accept-Encoding"] = "identity"
        try:
            response = sync(fs.loop, self.describe)
        except Exception as error:
            # The file system's own `open` raises what its user expects.
            raise NoVersionError from error
        is_plain = response.headers.get("Content-Encoding", "identity") in ("identity", "")
        has_size = response.status == 200 and response.content_length
        if not (is_plain and has_size and proves_version(response.headers)):
            raise NoVersionError
        self.size: int = response.content_length
        self.validators = validators_of(response)
        # As they were sent, with the session's cookies and credentials.
        sent = [sorted(it.request_info.headers.items()) for it in (*response.history, response)]
        self.version: object = self.validators, repr(sent)

    async def request(self, method: str, headers: dict[str, str]) -> Any:
        session, url = await self.fs.set_session(), self.fs.encode_url(self.url)
        return await getattr(session, method)(url, headers=self.headers | headers, **self.options)

    async def describe(self) -> Any:
        """An answer without its body. A signed address may allow no HEAD."""
        response = await self.request("head", {})
        response.release()
        if response.status != 200:
            response = await self.request("get", {})
            response.close()
        return response

    async def ensure_unchanged(self) -> None:
        response = await self.describe()
        if response.status not in SAYS_CHANGED:
            response.raise_for_status()
        if (*validators_of(response)[:2], response.content_length) != (
            *self.validators[:2],
            self.size,
        ):
            raise SourceChangedError.of(self.url)

    async def refuse(self) -> NoReturn:
        """For an answer that is not of this version, although the file may still be."""
        await self.ensure_unchanged()
        raise NoVersionError

    async def get_range(self, start: int, length: int) -> bytes:
        """A server may give less than it was asked for."""
        etag, modified, place = self.validators
        headers = {"Range": f"bytes={start}-{start + length - 1}"}
        if etag and is_strong(etag):
            headers["If-Match"] = etag
        response = await self.request("get", headers)
        try:
            if response.status in SAYS_CHANGED:
                await self.refuse()
            response.raise_for_status()
            found = validators_of(response)
            part = re.match(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", ""))
            size = part[2] if part else str(response.content_length or "*")
            is_same = found[0] in (None, etag) and found[1] in (None, modified)
            # Mirrors agree on a strong ETag.
            is_same &= found[2] == place or is_strong(found[0])
            if not is_same or size not in ("*", str(self.size)):
                await self.refuse()
            if not part:
                self.stream, self.position, response = response, 0, None
                return await self.read_stream(start, length)
            data: bytes = await response.read()
            if int(part[1]) != start or not 0 < len(data) <= length:
                raise OSError(f"{self.url} was answered with another range than was asked for")
            if found[:2] != self.validators[:2]:
                await self.ensure_unchanged()
            return data
        finally:
            if response:
                response.release()

    async def read_stream(self, start: int, length: int) -> bytes:
        try:
            while self.position < start:
                skipped = await self.stream.content.readexactly(min(start - self.position, CHUNK))
                self.position += len(skipped)
            data: bytes = await self.stream.content.readexactly(length)
        except BaseException:
            self.close()
            raise
        finally:
            # The server may be reading a file that is being rewritten.
            await self.ensure_unchanged()
        self.position += length
        return data

    async def read(self, start: int, length: int) -> bytes:
        if self.stream and self.position <= start:
            try:
                return await self.read_stream(start, length)
            except (aiohttp.ClientError, TimeoutError, asyncio.IncompleteReadError):
                # The server has not waited for so slow a reader.
                pass
        self.close()
        data = b""
        while len(data) < length:
            data += await self.get_range(start + len(data), length - len(data))
        return data

    def fetch(self, start: int, length: int) -> tuple[bytes, bool]:
        return sync(self.fs.loop, self.read, start, length), True

    def close(self) -> None:
        stream, self.stream = self.stream, None
        if stream:
            self.fs.loop.call_soon_threadsafe(stream.close)
