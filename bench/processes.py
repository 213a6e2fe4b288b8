"""Child processes that never outlive the benchmark."""

import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

TIMEOUT_SECONDS = 600


class BenchError(Exception):
    """A failure whose message says all that the user needs."""


@contextmanager
def running(
    command: Sequence[object], stop: signal.Signals, **options: Any
) -> Iterator[subprocess.Popen[str]]:
    """Starts a process. On leaving, sends it `stop` and lets it clean up."""
    with subprocess.Popen([str(word) for word in command], text=True, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(stop)
            try:
                process.communicate(timeout=60)
            except subprocess.TimeoutExpired:
                process.kill()


def output_of(*command: object, **options: Any) -> str:
    """Runs a command that must succeed."""
    pipe = subprocess.PIPE
    with running(command, signal.SIGTERM, stdout=pipe, stderr=pipe, **options) as process:
        try:
            output, errors = process.communicate(timeout=TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            output, errors = "", f"no result in {TIMEOUT_SECONDS} s"
    if process.returncode != 0 or not output:
        raise BenchError(f"`{' '.join(map(str, command))}` failed: {errors.strip()}")
    return output
