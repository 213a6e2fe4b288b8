"""The commands and code of the README, the tutorial and the language pages run as they stand."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from support import BUILD, DEADLINE, ROOT, run, wait_until

# The build that the tests already have stands in for a new one.
MAKE = f"command make -s -C '{ROOT}' BUILD=true TARGET='{BUILD.parent}' RELEASE='{BUILD}'"
# Likewise for the wheel, whose package is on PYTHONPATH. `make test-packages` builds a real one.
PIP = f"""test -f "$2/pyproject.toml"; ln -s '{BUILD}'/{{ctl,pagepool}} "$VIRTUAL_ENV/bin" """


def samples(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)
    assert found
    return found


@pytest.fixture
def home(start, tmp_path, monkeypatch):
    """A user's directory, with the test cases of a checkout. Any daemon in it is stopped."""
    for name in ("MAKEFLAGS", "MAKELEVEL"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PREFIX", str(tmp_path / "prefix"))
    monkeypatch.setenv("PATH", f"{tmp_path}/prefix/bin:{os.environ['PATH']}")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    yield tmp_path
    subprocess.run([BUILD / "ctl", "stop"], capture_output=True, timeout=DEADLINE)


def test_the_commands(home):
    script = "".join(samples("README.md", "sh"))
    # This test is a part of that command.
    script = re.sub(r"(?m)^make test .*", "", script)
    shell = f'make() {{ {MAKE} "$@"; }}\n{script}'
    output = run("bash", "-e", "-o", "pipefail", "-c", shell)
    for result in ("hello\n", "busiest relations", "daemon stopped", "hit ratio"):
        assert result in output
    assert (home / "case.html").exists()

    shared = home / "prefix/share"
    page = (shared / "man/man1/ctl-advise.1").read_text().replace("\\-", "-")
    assert "--seconds" in page and "ctl advise --seconds 60" in page
    assert (shared / "bash-completion/completions/pagepool").stat().st_size > 0
    unit = (shared / "systemd/user/pagepool.service").read_text()
    assert f'ExecStart="{home}/prefix/bin/pagepool" serve' in unit


class Terminal:
    """A shell that is typed into, and ends at the first command that fails."""

    def __init__(self, screen, environment):
        self.screen = screen
        with screen.open("ab") as output:
            self.shell = subprocess.Popen(
                ["bash", "-e", "-o", "pipefail"],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=ROOT,
                env=environment,
                text=True,
                start_new_session=True,
            )

    def type(self, commands, expected=""):
        """Waits for the commands and for these lines, in which `...` stands for anything."""
        start = self.screen.stat().st_size
        print(commands, "echo '<done>'", sep="\n", file=self.shell.stdin, flush=True)

        def shown():
            return self.screen.read_bytes()[start:].decode(errors="replace")

        def has_expected_lines():
            lines = (" +".join(map(re.escape, line.split())) for line in expected.splitlines())
            # Other lines may come between, such as the shell's note on a killed job.
            pattern = "(?s:.*)".join(f"^{line}$" for line in lines)
            return re.search(pattern.replace(re.escape("..."), ".*"), shown(), re.M)

        wait_until(lambda: "<done>" in shown() or self.shell.poll() is not None)
        assert "<done>" in shown(), shown()
        # Only a background job can print after the prompt is back.
        if " &\n" in commands:
            wait_until(has_expected_lines)
        assert has_expected_lines(), shown()

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self.shell.pid, signal.SIGKILL)
        self.shell.communicate()


@pytest.fixture
def terminal(tmp_path):
    """A new user's shell, in the checkout. Its jobs and its daemon end with the test."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"HOME": str(tmp_path), "PATH": path}
    for name in ("PAGEPOOL_DATA", "XDG_DATA_HOME"):
        environment.pop(name, None)
    terminal = Terminal(tmp_path / "screen", environment)
    yield terminal
    terminal.close()
    for lock in tmp_path.rglob("pagepool.lock"):
        run(BUILD / "ctl", "stop", "-D", lock.parent)


def test_the_tutorial(terminal):
    page = (ROOT / "docs/tutorial.md").read_text()
    steps = re.findall(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", page, re.M | re.S)
    assert sum(bool(output) for _, output in steps) == page.count("```text") > 0
    terminal.type(f"pip() {{ {PIP}; }}")
    for commands, output in steps:
        terminal.type(commands, output)
    assert str(terminal.screen.parent) not in run(BUILD / "ctl", "segments")


def run_rust(sample):
    Path("sample.rs").write_text(sample)
    crates = [f"--extern={name}={BUILD}/lib{name}.rlib" for name in ("pagepool", "pagepool_daemon")]
    run("rustc", "--edition=2024", "-Dwarnings", *crates, f"-L{BUILD}/deps", "sample.rs")
    run("./sample")


def test_the_rust_sample(home, start):
    start()
    for sample in samples("README.md", "rust"):
        run_rust(sample)
    assert run(BUILD / "pagepool", "get", "accounts").startswith("hi")


@pytest.mark.parametrize("page", ["docs/rust.md", "docs/loaders.md", "docs/cache.md"])
def test_the_rust_pages(home, start, page):
    start()
    for sample in samples(page, "rust"):
        run_rust(sample)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/cache.md", "docs/durability.md"]
)
def test_the_python_samples(home, page):
    for sample in samples(page, "python"):
        run(sys.executable, "-c", sample)


def test_the_package_has_the_commands(home, start):
    daemon = start()
    command = sys.executable, "-m", "pagepool"
    assert "hit ratio" in run(*command, "replay", "-D", daemon.data_dir, "tests/cases/writes.ops")
    assert subprocess.run([*command, "nonsense"], capture_output=True).returncode == 2


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading).replace(" ", "-")


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in (anchor_of(it) for it in headings), (page, anchor)


def test_the_example_with_tokio_and_rayon(home):
    assert run(BUILD / "examples/tasks_and_threads").startswith("1000 visits, 16 of them")
