"""Servers on loopback, for the file systems and stores that the tests read through a cache."""

import contextlib
import email.utils
import hashlib
import http.server
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest


@contextlib.contextmanager
def s3_server(log):
    """Gives the endpoint, to which the environment points meanwhile."""
    command = sys.executable, Path(__file__).with_name("s3_server.py"), log
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as process,
        pytest.MonkeyPatch.context() as it,
    ):
        try:
            for name in [name for name in os.environ if name.startswith("AWS_")]:
                it.delenv(name)
            for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"):
                it.setenv(f"AWS_{name}", "dummy")
            it.setenv("AWS_EC2_METADATA_DISABLED", "true")
            it.setenv("AWS_DEFAULT_REGION", "us-east-1")
            it.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{int(process.stdout.readline())}")
            it.setenv("NO_PROXY", "127.0.0.1")
            yield os.environ["AWS_ENDPOINT_URL"]
        finally:
            process.kill()


def for_user(content, user):
    return bytes(byte ^ user for byte in content)


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, status = self.server, 200
        if self.path.startswith("/signed/"):
            self.send_response(302)
            self.send_header("Location", f"{self.path[7:]}?X-Amz-Signature={os.urandom(8).hex()}")
            return self.end_headers()
        content, modified = server.files[self.path.partition("?")[0]]
        body = for_user(content, int(self.headers.get("Authorization", 0)))
        headers = {"Last-Modified": email.utils.formatdate(modified, usegmt=True)}
        tags = {
            "strong": f'"{hashlib.sha256(content).hexdigest()}"',
            "fickle": f'"{hashlib.sha256(content).hexdigest()}"',
            "weak": f'W/"{len(content)}"',
            "nginx": f'"{int(modified):x}-{len(content):x}"',
        }
        headers |= {"ETag": tags[server.etag]} if server.etag else {}
        if server.etag == "fickle" and self.command == "GET":
            headers["ETag"] = '"of the store behind it"'
        part = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if server.obeys_if_match and self.headers.get("If-Match") not in (
            None,
            headers.get("ETag"),
        ):
            status, body = 412, b""
        elif part and server.has_ranges:
            start, stop = int(part[1]), min(int(part[2]) + 1, len(body))
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
            status, body = 206 if start < stop else 416, body[start:stop]
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            server.fetches += 1
            with contextlib.suppress(ConnectionError):
                self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


class WebServer(http.server.ThreadingHTTPServer):
    """It gives each user, who is a number in `Authorization`, other bytes under the same ETag."""

    def __init__(self, etag="strong", has_ranges=True, obeys_if_match=True):
        super().__init__(("127.0.0.1", 0), Handler)
        self.etag, self.has_ranges, self.obeys_if_match = etag, has_ranges, obeys_if_match
        self.files, self.fetches, self.long_ago = {}, 0, 10**9
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def put(self, name, content, is_recent=False):
        self.long_ago += 1
        self.files[f"/{name}"] = content, time.time() if is_recent else self.long_ago

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)
