"""The commands and code of the README, and of the pages about the bindings, run as they stand."""

import os
import re
import subprocess
import sys

import pytest

from support import BUILD, DEADLINE, ROOT, run

# The build that the tests already have stands in for a new one.
MAKE = f"command make -s -C '{ROOT}' BUILD=true RELEASE='{BUILD}'"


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


def test_the_rust_sample(home, start):
    start()
    for sample in samples("README.md", "rust"):
        (home / "sample.rs").write_text(sample)
        library = f"--extern=pagepool={BUILD}/libpagepool.rlib", f"-L{BUILD}/deps"
        run("rustc", "--edition=2024", "-Dwarnings", *library, "sample.rs")
        run(home / "sample")
    assert run(BUILD / "pagepool", "get", "accounts").startswith("hi")


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_samples(home, page):
    for sample in samples(page, "python"):
        run(sys.executable, "-c", sample)


def test_the_package_has_the_commands(home, start):
    daemon = start()
    command = sys.executable, "-m", "pagepool"
    assert "hit ratio" in run(*command, "replay", "-D", daemon.data_dir, "tests/cases/writes.ops")
    assert subprocess.run([*command, "nonsense"], capture_output=True).returncode == 2


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in (heading.replace(" ", "-") for heading in headings), (page, anchor)
