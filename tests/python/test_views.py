"""What people look at: `ctl top`, the metrics, the chart and the replay's page."""

import fcntl
import json
import os
import pty
import select
import shutil
import signal
import socket
import struct
import subprocess
import termios
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import pyte
import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import pagepool
from support import BUILD, DEADLINE, PAGE, ROOT, ctl, pool, run, wait_until

# A name that would be markup, end a quotation, set the title and clear the screen.
NASTY = "<img src=x onerror=alert(1)>\"'&\\\n\x1b]0;owned\x07\x1b[2J"
ESCAPED = "<img src=x onerror=alert(1)>\"'&\\\\n\\u{1b}]0;owned\\u{7}\\u{1b}[2J"


def nasty_relation(backend):
    Path(NASTY).write_bytes(bytes(PAGE))
    return backend.open_path(NASTY)


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Terminal:
    def __init__(self):
        self.ours, self.theirs = pty.openpty()
        self.screen, self.received = pyte.Screen(80, 24), b""
        self.stream = pyte.ByteStream(self.screen)
        self.resize(24, 80)

    def resize(self, rows, columns):
        fcntl.ioctl(self.ours, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
        self.screen.resize(rows, columns)

    def text(self):
        while select.select([self.ours], [], [], 0)[0]:
            data = os.read(self.ours, 1 << 16)
            self.received += data
            self.stream.feed(data)
        return "\n".join(self.screen.display)

    def shows(self, *parts):
        try:
            wait_until(lambda: all(part in self.text() for part in parts))
        except AssertionError:
            pytest.fail(f"{parts} are not all in\n{self.text()}")

    def top(self, **variables):
        ends = dict.fromkeys(["stdin", "stdout", "stderr"], self.theirs)
        environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}

        def take_terminal():
            os.setsid()
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

        command = BUILD / "ctl", "top", "-d", "0.1"
        return running(*command, **ends, env=environment | variables, preexec_fn=take_terminal)

    def has_colour(self):
        cells = (cell for row in self.screen.buffer.values() for cell in row.values())
        return any(cell.fg != "default" for cell in cells)


@pytest.fixture
def terminal():
    terminal = Terminal()
    yield terminal
    os.close(terminal.ours)
    os.close(terminal.theirs)


def test_top_shows_pools_relations_waits_and_frames_at_80_by_24(start, children, terminal):
    backend = start(trickle_write_batch_size=0).connect()
    ctl("sql", "CREATE BUFFER POOL side HANDLER arc SIZE '128kB'")
    quiet, busy = (backend.open(name, create=True) for name in ("quiet", "busy"))
    quiet.write_at(0, bytes(9 * PAGE))
    busy.extend(2)
    nasty_relation(backend).read(0)
    held = quiet.read(3)

    def reader(_):
        busy = pagepool.connect().open("busy")
        while True:
            busy.read(1)

    children.fork(reader)
    children.fork(lambda _: pagepool.connect().open("quiet").write_at(3 * PAGE, b"x"))
    modes = termios.tcgetattr(terminal.theirs)
    with terminal.top() as top:
        terminal.shows("default", "side", "arc", "hit ratio 100.0%", "I/O", "█P█", "·····")
        terminal.shows(f"for {os.getpid()}: quie", "\\u{1b}[2J")
        wait_until(lambda: terminal.text().partition("acc/s pages")[2].split("\n")[1][:4] == "busy")
        assert terminal.has_colour() and terminal.screen.title == ""
        for rows, columns in ((1, 1), (5, 20), (50, 240)):
            terminal.resize(rows, columns)
            seen = len(terminal.received)
            wait_until(lambda seen=seen: terminal.text() and len(terminal.received) > seen)
        terminal.shows(ESCAPED)
        os.write(terminal.ours, b"q")
        wait_until(lambda: terminal.text() and top.poll() is not None)
    assert top.returncode == 0 and termios.tcgetattr(terminal.theirs) == modes
    wait_until(lambda: terminal.text() and b"\x1b[?1049l" in terminal.received)
    held.release()


def test_top_obeys_no_color_and_outlasts_a_restart(start, terminal):
    daemon, modes = start(), termios.tcgetattr(terminal.theirs)
    once = ctl("top", "-d", "0.01")
    assert "yaclock" in once and "\x1b" not in once and len(once.splitlines()) == 24
    with terminal.top(NO_COLOR="1") as top:
        terminal.shows("yaclock", "·····")
        assert not terminal.has_colour()
        daemon.stop()
        terminal.shows("no daemon is running")
        start(buffer_pool_algorithm="lirs")
        terminal.shows("lirs")
        top.terminate()
        wait_until(lambda: terminal.text() and top.poll() is not None)
    assert termios.tcgetattr(terminal.theirs) == modes


def test_top_ends_when_its_terminal_goes(start, terminal):
    start()
    with terminal.top() as top:
        terminal.shows("yaclock")
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), terminal.ours)
        assert top.wait(DEADLINE) in (0, -signal.SIGHUP)


def samples(text):
    assert "\x1b" not in text
    families = text_string_to_metric_families(text)
    return {(it.name, *it.labels.values()): it.value for f in families for it in f.samples}


def test_metrics_parse_and_names_stay_text(backend, tmp_path):
    ctl("sql", 'CREATE BUFFER POOL "a""} 1\\" HANDLER arc SIZE \'128kB\'')
    relation = nasty_relation(backend)
    views = [relation.read(0) for _ in range(3)]
    found = samples(ctl("metrics"))
    assert all(name.startswith("pagepool_") for name, *_ in found)
    assert found["pagepool_hits_total", "default"] == pool()["hits"] == 2
    assert found["pagepool_pins", "client"] == len(views)
    assert found["pagepool_frames", 'a"} 1\\'] == 16
    assert found["pagepool_relation_resident_pages", f"{tmp_path}/{ESCAPED}"] == 1


def test_metrics_are_served_on_loopback_whatever_other_clients_do(start):
    with running(BUILD / "ctl", "metrics", "--port", "0", stdout=subprocess.PIPE) as server:
        url = server.stdout.readline().split()[1].decode()
        host, port = url.split("/")[2].split(":")
        assert host == "127.0.0.1"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def scrape():
            with direct.open(url, timeout=DEADLINE) as response:
                return samples(response.read().decode())

        assert scrape() == {("pagepool_up",): 0}
        start()
        with socket.create_connection((host, port)):
            for request, status in [(b"\0\1", b"400"), (b"GET /other HTTP/1.0\r\n\r\n", b"404")]:
                with socket.create_connection((host, port), DEADLINE) as client:
                    client.sendall(request)
                    assert client.recv(100).split()[1] == status
            assert scrape()["pagepool_frames", "default"] == 64


@pytest.mark.parametrize("flags", [["--policy", "all"], ["--policy", "lru", "--frames", "1"]])
def test_the_chart_is_svg_that_names_each_policy(tmp_path, flags):
    trace, chart = tmp_path / NASTY, tmp_path / "chart.svg"
    trace.write_text("".join(f"{time * time % 1009 % (1 + time % 600)}\n" for time in range(5000)))
    rows = json.loads(run(BUILD / "pagepool", "sim", trace, *flags, "--plot", chart, "--json"))
    drawing = ElementTree.parse(chart)
    texts = {it.text.strip() for it in drawing.iter("{http://www.w3.org/2000/svg}text")}
    assert {row["policy"] for row in rows} <= texts
    assert any(text.startswith(ESCAPED) for text in texts)
    with pytest.raises(AssertionError, match="is the input"):
        run(BUILD / "pagepool", "sim", trace, "--plot", trace)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (shutil.which("chromium") and shutil.which("chromedriver") or os.environ.get("CI")):
        pytest.skip("it needs the packages chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync disable-dev-shm-usage"
    )
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('profile')}")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        yield browser


class Page:
    def __init__(self, browser, case, *flags):
        self.browser, file = browser, case.parent / "page.html"
        command = BUILD / "pagepool", "replay", case, "--html", file, "--json", *flags
        done = subprocess.run(command, capture_output=True, timeout=DEADLINE)
        self.report = json.loads(done.stdout)
        browser.get(file.as_uri())

    def press(self, *keys):
        self.browser.find_element(By.TAG_NAME, "body").send_keys(*keys)

    def texts(self, selector):
        found = self.browser.find_elements(By.CSS_SELECTOR, selector)
        return [" ".join(element.text.split()) for element in found]


CASE = """read_pin_block(0); read_unpin_block(1); read_unpin_block(1); write_unpin_block(2);
read_unpin_block(3); read_pin_block(3); read_pin_block(1); read_pin_block(4);"""


def test_the_page_steps_through_a_sweep_by_keyboard(browser, tmp_path):
    (case := tmp_path / NASTY).write_text(CASE)
    page = Page(browser, case, "--frames", "3")
    assert page.texts("h1") == [f"{ESCAPED} under yaclock"] and not page.texts("img")
    assert page.texts("#frames .block") == ["free"] * 3
    page.press(*[Keys.DOWN] * 4)
    assert page.texts("#frames li")[:2] == [
        "frame 0 block 0 refBit 0 1 pin",
        "frame 1 block 1 refBit 1",
    ]
    page.press(Keys.RIGHT, Keys.RIGHT)
    assert page.texts("#frames .hand") == ["frame 1 block 1 refBit 0"]
    page.press(Keys.RIGHT, Keys.RIGHT)
    assert page.texts("#visits li") == [
        "Frame 0 (block 0) is skipped: it is pinned.",
        "Frame 1 (block 1) is skipped: its refBit was 1, and is now 0.",
        "Frame 2 (block 2) is taken: it has no pin, and its refBit is 0.",
    ]
    assert page.texts("#frames .taken") == ["frame 2 block 3 refBit 0"]
    page.press(Keys.LEFT)
    assert page.texts("#frames .taken .block") == ["block 2"]
    page.press(Keys.END, Keys.RIGHT)
    assert "no unpinned buffers" in page.texts("#headline")[0]
    assert len(page.texts("#visits li")) == 3
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("policy", ["yaclock", "clock", "clock-classic", "jam", "lru", "adaptive"])
def test_the_page_ends_each_operation_where_the_real_pool_did(browser, tmp_path, policy):
    case = shutil.copy(ROOT / "tests/cases/mixed.ops", tmp_path / "mixed.ops")
    page = Page(browser, case, "--policy", policy, "--frames", "6", "--blocks", "20")
    shown = browser.execute_script("""
        const text = (selector) => document.querySelector(selector)?.textContent ?? "";
        return Array.from(document.querySelectorAll("#operations li"), (operation) => {
            operation.click();
            return [text("#frames :is(.hit, .taken)"), text("#visits li:last-child")];
        });
    """)
    evictions = [step for step in page.report["steps"] if step["evicted"] is not None]
    assert page.report["error"] is None and evictions
    for step, (card, reason) in zip(page.report["steps"], shown[1:], strict=True):
        if step["hit"] is not None:
            assert card.startswith(f"frame {step['frame']}block {step['block']}")
        if step in evictions:
            assert reason.startswith(f"Frame {step['frame']} (block {step['evicted']}) is taken")
