"""The commands `ctl` and `pagepool`."""

import signal
import sys

from pagepool._native import run_command


def _run(name: str) -> int:
    # Python's own handler would only take a note, which nothing here reads.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_command([name, *sys.argv[1:]], [sys.executable, "-P", "-m", "pagepool"])


def ctl() -> int:
    return _run("ctl")


def pagepool() -> int:
    return _run("pagepool")
