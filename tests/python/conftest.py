"""Tests of the bindings, the views and the docs, which `make test-python` builds and runs."""

import faulthandler
import gc
import os

import hypothesis.configuration
import pytest

import pagepool
from support import BUILD, DEADLINE, Children, ctl

hypothesis.configuration.set_hypothesis_home_dir(BUILD / "hypothesis")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    # To shrink a program that starts servers and daemons would take minutes.
    phases=[hypothesis.Phase.generate],
    max_examples=int(os.environ.get("EXAMPLES", 100)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_hang():
    faulthandler.dump_traceback_later(5 * DEADLINE, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(autouse=True)
def cache_home(tmp_path_factory, monkeypatch):
    """Where caches start their daemons, which would otherwise stay for a minute."""
    home = tmp_path_factory.mktemp("caches")
    monkeypatch.setenv("PAGEPOOL_CACHE_HOME", str(home))
    yield home
    for socket in home.rglob("pagepool.sock"):
        ctl("stop", "-D", socket.parent)


@pytest.fixture
def cache():
    return pagepool.Cache("things", size="16MB")


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts a daemon in $PAGEPOOL_DATA. It ends with this process, however that ends."""
    daemons = []
    monkeypatch.setenv("PAGEPOOL_DATA", str(tmp_path / "data"))
    monkeypatch.chdir(tmp_path)

    def start(data_dir="data", **settings):
        defaults = {"shared_buffers": "512kB", "max_backends": 16, "lock_timeout": "30s"}
        settings = defaults | {"shared_memory_type": "memfd"} | settings
        daemons.append(pagepool.start(data_dir, **settings))
        return daemons[-1]

    yield start
    # SQLite connections that a test left open are in cycles, and keep their descriptors.
    gc.collect()
    for daemon in daemons:
        daemon.stop()


@pytest.fixture
def service(start):
    """Starts a daemon in $PAGEPOOL_DATA with `ctl`, which can then restart it."""

    def service(**settings):
        defaults = {"shared_buffers": "512kB", "lock_timeout": "30s", "shared_memory_type": "memfd"}
        ctl("start", *(f"-c{name}={value}" for name, value in (defaults | settings).items()))

    yield service
    ctl("stop")


@pytest.fixture
def backend(start):
    with start().connect() as backend:
        yield backend


@pytest.fixture
def children(start):
    children = Children()
    yield children
    children.kill_all()
