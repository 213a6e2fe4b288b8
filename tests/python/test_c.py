"""The C library, as `make install-c` leaves it."""

import os
from pathlib import Path

import pytest

from support import BUILD, ROOT, clients, run


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("prefix")
    run(ROOT / "bindings/c/install", BUILD, prefix)

    def build(source, compiler, *linking):
        environment = os.environ | {"PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig")}
        flags = run("pkg-config", "--cflags", "--libs", *linking, "pagepool", env=environment)
        if linking:
            flags = flags.replace("-lpagepool_c", "-l:libpagepool_c.a")
        else:
            flags += f" -Wl,-rpath,{prefix}/lib"
        program = prefix / "-".join([source.stem, compiler, *linking])
        run(compiler, "-Wall", "-Wextra", "-Werror", source, *flags.split(), "-o", program)
        return program

    return build


def test_the_example_links_in_each_way_and_shares_its_counter(start, build):
    start()
    source = ROOT / "bindings/c/examples/counter.c"
    programs = build(source, "cc"), build(source, "cc", "--static"), build(source, "c++")
    assert [run(program) for program in programs] == ["1\n", "2\n", "3\n"]


def test_every_call(start, build):
    start()
    assert run(build(Path(__file__).with_name("calls.c"), "cc")) == "ok\n"
    assert all(client["pins"] == 0 for client in clients())


def test_a_shared_backend_serves_threads_and_outlives_restarts(service, build):
    service(max_backends=4)
    program = build(Path(__file__).with_name("calls.c"), "cc")
    assert run(program, f"'{BUILD}/ctl' restart >/dev/null") == "ok\n"
