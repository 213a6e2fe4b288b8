"""Child processes that never outlive the benchmark."""

import inspect
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TIMEOUT_SECONDS = 600


class BenchError(Exception):
    """A failure whose message says all that the user needs."""


def run_main(main: Callable[..., None], usage: str | None, *failures: type[Exception]) -> None:
    """Calls `main` with the command's arguments as paths. `failures` need no traceback."""
    if len(sys.argv) - 1 != len(inspect.signature(main).parameters):
        sys.exit(usage)
    # So that servers stop and files go.
    for fatal in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(fatal, lambda number, _: sys.exit(128 + number))
    expected: tuple[type[Exception], ...] = (BenchError, OSError, *failures)
    try:
        main(*(Path(argument).resolve() for argument in sys.argv[1:]))
    except expected as error:
        sys.exit(f"error: {error}")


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


def output_of(*command: object, is_silent: bool = False, **options: Any) -> str:
    """Runs a command that must succeed, and print something unless `is_silent`."""
    pipe = subprocess.PIPE
    with running(command, signal.SIGTERM, stdout=pipe, stderr=pipe, **options) as process:
        try:
            output, errors = process.communicate(timeout=TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            output, errors = "", f"no result in {TIMEOUT_SECONDS} s"
    if process.returncode != 0 or not (output or is_silent):
        raise BenchError(f"`{' '.join(map(str, command))}` failed: {errors.strip()}")
    return output


def pss_megabytes(pid: int) -> float:
    """The proportional set size of a process and of all below it."""
    memory = Path(f"/proc/{pid}/smaps_rollup").read_text()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    own = int(memory.partition("\nPss:")[2].split()[0]) / 1024
    return own + sum(pss_megabytes(int(child)) for child in children)
