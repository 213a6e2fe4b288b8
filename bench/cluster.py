"""A throwaway PostgreSQL cluster with our extension, reachable through a Unix socket only."""

import os
import pwd
import shutil
import signal
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from drivers import Driver
from processes import BenchError, output_of, running

PAGE_BYTES = 8192
SETTINGS = {
    "listen_addresses": "",
    "fsync": "off",
    "max_connections": "4",
    # Nothing may run beside the measured backend, or write the pages that it scribbles on.
    "autovacuum": "off",
    "bgwriter_lru_maxpages": "0",
    "checkpoint_timeout": "1d",
}


class Cluster:
    """Runs until `cleanup` is closed."""

    def __init__(self, cleanup: ExitStack, peers: Path, buffers: int) -> None:
        self.bin = Path(output_of(os.environ.get("PG_CONFIG", "pg_config"), "--bindir").strip())
        self.home = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bench-pg-")))
        # The user's PGHOST and the like must not lead anywhere else.
        environment = {"PATH": os.defpath, "LC_ALL": "C"}
        self.options: dict[str, Any] = {"cwd": self.home, "env": environment}
        if os.geteuid() == 0:
            user = pwd.getpwnam("nobody")
            os.chown(self.home, user.pw_uid, user.pw_gid)
            self.options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        # The server's user may not be able to read the build directory.
        for library in ("postgres.so", "huge.so"):
            Path(shutil.copy(peers / library, self.home)).chmod(0o755)

        output_of(self.bin / "initdb", "-N", "-Atrust", "-Ubench", "data", **self.options)
        self._start(cleanup, buffers)
        self._query(
            "CREATE FUNCTION bench(regclass[], text, int, int, float8) RETURNS text"
            f" AS $path${self.home}/postgres.so$path$ LANGUAGE C STRICT"
        )

    def _start(self, cleanup: ExitStack, buffers: int) -> None:
        settings = SETTINGS | {"shared_buffers": buffers, "unix_socket_directories": self.home}
        command = [self.bin / "postgres", "-Ddata", *(f"--{k}={v}" for k, v in settings.items())]
        preload = {"env": self.options["env"] | {"LD_PRELOAD": str(self.home / "huge.so")}}
        log = self.home / "log"
        with log.open("w") as errors:
            # SIGQUIT stops it without a checkpoint.
            server = cleanup.enter_context(
                running(command, signal.SIGQUIT, stderr=errors, **self.options | preload)
            )
        deadline = time.monotonic() + 120
        while "ready to accept connections" not in log.read_text():
            if server.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"PostgreSQL did not start: {log.read_text().strip()}")
            time.sleep(0.02)

    def _psql(self) -> list[object]:
        connection = ("-h", self.home, "-Ubench", "-dpostgres")
        return [self.bin / "psql", "-XAt", "-vON_ERROR_STOP=1", *connection]

    def _query(self, sql: str) -> str:
        return output_of(*self._psql(), "-c", sql, **self.options).strip()

    def driver(
        self, cleanup: ExitStack, pages: int, frames: int, relations: int, file: Path | None
    ) -> Driver:
        """Measures on a table that is `file`, or else on tables of zeros."""
        tables = [f"pages{number}" for number in range(relations)]
        self._query("".join(f"CREATE TABLE {table} ();" for table in tables))
        names = f"ARRAY{tables}::regclass[]"
        for name in self._query(f"SELECT pg_relation_filepath(unnest({names}))").split():
            path = self.home / "data" / name
            if file:
                # A link, since the server's user may not enter the file's directory.
                path.unlink()
                path.hardlink_to(file)
                shutil.chown(path, self.home.stat().st_uid)
            else:
                os.truncate(path, pages // relations * PAGE_BYTES)
        request = f"SELECT bench({names}, '{{}}', {pages}, {frames}, {{}});"
        return Driver(cleanup, self._psql(), request, **self.options)
