"""Runs SQLite's own tests of files, locks, journals and the WAL, with its VFS and with ours.

Usage: compare.py BUILD_DIR SUITE_DIR [FILE_PATTERN]...

It fails if a check passes only with SQLite's VFS, unless `differences.toml` says why, and if a
reason there no longer applies to any check.
"""

import os
import pwd
import re
import signal
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

SECONDS_PER_FILE = 300
LISTS = tomllib.loads(Path(__file__).with_name("differences.toml").read_text())


def become_ordinary(suite: Path) -> None:
    """Root would pass over the checks of permissions."""
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        for path in suite, *suite.glob("*.log"):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        os.setgroups([])
        os.setgid(nobody.pw_gid)
        os.setuid(nobody.pw_uid)


def passed_checks(suite: Path, file: Path, environment: dict[str, str]) -> set[str]:
    with tempfile.TemporaryDirectory(dir=suite) as directory, tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            [suite / "testfixture", file],
            cwd=directory,
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        with suppress(subprocess.TimeoutExpired):
            process.wait(SECONDS_PER_FILE)
        # Some tests leave processes of their own.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        output.seek(0)
        text = output.read().decode(errors="replace")
    (suite / f"{file.stem}.{'pagepool' if environment else 'unix'}.log").write_text(text)
    return set(re.findall(r"^(.+)\.\.\. Ok$", text, re.M))


def compare(suite: Path, files: list[Path], ours: dict[str, str], is_complete: bool) -> bool:
    def both(file: Path) -> tuple[set[str], set[str]]:
        return passed_checks(suite, file, {}), passed_checks(suite, file, ours)

    unused = {pattern for reason in LISTS["difference"] for pattern in reason["checks"]}
    patterns, total, explained, unexplained = list(unused), 0, 0, 0
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for file, (wanted, passed) in zip(files, threads.map(both, files), strict=True):
            total += len(wanted)
            for check in sorted(wanted - passed):
                reasons = {it for it in patterns if fnmatch(f"{file.stem}:{check}", it)}
                unused -= reasons
                explained += bool(reasons)
                unexplained += not reasons
                if not reasons:
                    print(f"{file.stem}:{check} passes only with SQLite's VFS", flush=True)
    for pattern in sorted(unused) if is_complete else []:
        print(f"no check differs that matches {pattern}")
    print(f"{total - explained - unexplained} of {total} checks in {len(files)} files pass;")
    print(
        f"{explained} differ for a known reason, and {unexplained} for none. Logs are in {suite}."
    )
    return total > 0 and unexplained == 0 and not (unused and is_complete)


def main() -> int:
    build, suite = (Path(argument).resolve() for argument in sys.argv[1:3])
    wanted = sys.argv[3:] or LISTS["files"]
    files = [
        file
        for file in sorted(suite.glob("source/test/*.test"))
        if any(fnmatch(file.stem, it) for it in wanted)
        and not any(fnmatch(file.stem, it) for it in LISTS["left_out"])
    ]
    become_ordinary(suite)
    with tempfile.TemporaryDirectory() as data:
        ctl = [str(build / "ctl"), "-D", data]
        subprocess.run([*ctl, "start", "-c", "shared_memory_type=memfd"], check=True)
        try:
            ours = {"PAGEPOOL_DATA": data, "PAGEPOOL_VFS": str(build / "libpagepool_sqlite.so")}
            return 0 if compare(suite, files, ours, is_complete=not sys.argv[3:]) else 1
        finally:
            subprocess.run([*ctl, "stop"], check=True)


if __name__ == "__main__":
    sys.exit(main())
