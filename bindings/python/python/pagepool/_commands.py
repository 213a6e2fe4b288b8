"""The commands `ctl` and `pagepool`, and the one that starts a daemon on demand."""

import signal
import sys
from pathlib import Path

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


def starter() -> tuple[str, list[str]]:
    """The program and the arguments of a process that calls `be_starter`."""
    python = sys.executable or ""
    # A program that embeds Python, such as uWSGI, may have put itself there.
    if not Path(python).name.startswith("python"):
        python = "{}/bin/python{}.{}".format(sys.base_exec_prefix, *sys.version_info)
    code = (
        "import sys; sys.path.insert(0, sys.argv[1]); import pagepool._native as n; n.be_starter()"
    )
    return python, ["-P", "-S", "-c", code, str(Path(__file__).parent.parent)]
