CARGO ?= cargo
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
CFLAGS ?= -O2
C_WARNINGS := -Wall -Wextra -Werror
RELEASE := $(TARGET)/release
BUILD := $(CARGO) build --locked --package pagepool-cli
# The Debian packages that the benchmark's peers need.
PEER_PACKAGES := gcc libc6-dev libdb-dev liblmdb-dev libsqlite3-dev fio python3 postgresql-15 postgresql-server-dev-15
export PG_CONFIG ?= /usr/lib/postgresql/15/bin/pg_config
PEERS := $(TARGET)/bench
# Debian's own Python can load SQLite extensions; other builds may not.
PYTHON ?= $(firstword $(wildcard /usr/bin/python3) python3)
CACHE_PACKAGES := memcached redis-server
PYTHON_PACKAGES := g++ pkg-config python3-venv sqlite3 strace valgrind
SLOW_DISK_PACKAGES := e2fsprogs libfuse3-dev pkg-config xfsprogs
BROWSER_PACKAGES := chromium chromium-driver
VENV := $(TARGET)/venv
export PYTHONDONTWRITEBYTECODE := 1

.PHONY: build release run everything set-up-tests test test-rust test-yaclock test-python test-container test-slow-disk test-bench test-packages test-sqlite-suite \
	torture power-cuts backups yaclock clock install install-c header bench bench-backup bench-cache bench-commits bench-sim experiments peers fuzz lint lint-python
# The steps of `test` share one build directory, and their output should not mix.
.NOTPARALLEL:

# Makes the Python package importable from the build directory $(1), without a wheel.
define stage_python
	@mkdir -p "$(1)/python/pagepool"
	@ln -sf "$(CURDIR)"/bindings/python/python/pagepool/*.* "$(1)/python/pagepool"
	@ln -sf "$(1)/libpagepool_python.so" "$(1)/python/pagepool/_native.abi3.so"
	@mkdir -p "$(1)/python/pagepool-0.dist-info"
	@printf 'Metadata-Version: 2.1\nName: pagepool\nVersion: 0\n' >"$(1)/python/pagepool-0.dist-info/METADATA"
	@sed -n '/fsspec.specs/,/^$$/{s/project.entry-points.//;s/"//g;p}' bindings/python/pyproject.toml \
		>"$(1)/python/pagepool-0.dist-info/entry_points.txt"
endef

# Runs the command $(2) if the Debian packages $(1) are there or can be installed.
with_packages = if .ci/need-packages $(1); then $(2); \
	else echo "skipped $@, which needs $(1)"; test -z "$$CI"; fi

build:
	$(BUILD)

release:
	$(BUILD) --release

run: build
	"$(TARGET)/debug/pagepool" demo

test: test-rust test-yaclock test-python test-container test-slow-disk test-bench

# One build for all the tests, since another set of packages would compile much of it again.
everything:
	$(CARGO) build --locked --workspace --all-targets
	$(call stage_python,$(TARGET)/debug)

# All that the tests would install as they go.
set-up-tests: $(VENV)/installed
	.ci/need-packages postgresql-client $(PEER_PACKAGES) $(CACHE_PACKAGES) $(PYTHON_PACKAGES) $(BROWSER_PACKAGES) $(SLOW_DISK_PACKAGES)

$(VENV)/installed: .ci/requirements.txt
	@.ci/need-packages python3-venv
	$(PYTHON) -m venv "$(VENV)"
	"$(VENV)/bin/pip" install --quiet --requirement $<
	@touch "$@"

# Without psql its tests say that they were skipped, or fail if CI is set.
test-rust: everything
	@.ci/need-packages postgresql-client || true
	$(CARGO) test --workspace --locked

test-yaclock: everything
	tests/run-yaclock "$(TARGET)/debug"

test-python: everything
	@.ci/need-packages $(BROWSER_PACKAGES) || true
	@$(call with_packages,$(PYTHON_PACKAGES),$(MAKE) -s "$(VENV)/installed" && \
		PAGEPOOL_BUILD="$(TARGET)/debug" PYTHONPATH="$(TARGET)/debug/python" \
		"$(VENV)/bin/pytest" --quiet -rs -p no:cacheprovider tests/python $(PYTEST_FLAGS))

test-container: everything
	@if tests/in-container true 2>/dev/null; then \
		tests/in-container sh -ec '"$$0" demo; "$$0" torture --kills 1000' "$(TARGET)/debug/pagepool"; \
	else echo "skipped $@, which needs root and the right to mount"; test -z "$$CI"; fi

# Kills while the disk is at work. On a fast disk the work would end before anything could go wrong.
test-slow-disk: everything
	@if .ci/need-packages $(SLOW_DISK_PACKAGES) && tests/slow-disk/run 0 true 2>/dev/null; then \
		tests/slow-disk/run 5000 $(CARGO) test --workspace --locked --test suite -- --ignored slow_disk && \
		RECORD=1 tests/slow-disk/run 0 $(CARGO) test --workspace --locked --test suite -- --ignored a_cut_of_ext4 && \
		$(CARGO) test --workspace --locked --test suite -- --ignored on_xfs && \
		tests/slow-disk/run 100 "$(TARGET)/debug/pagepool" torture --direct-io --kills 100; \
	else echo "skipped $@, which needs root, FUSE and a loop device"; test -z "$$CI"; fi

# The runs behind the figures in docs/reliability.md.
torture: release
	tests/in-container "$(RELEASE)/pagepool" torture --kills 20000
	tests/slow-disk/run 100 "$(RELEASE)/pagepool" torture --direct-io --kills 20000
	"$(RELEASE)/pagepool" torture --logged --kills 20000

# The runs behind the figures in docs/durability.md. The second needs root, FUSE and a loop device.
power-cuts: everything
	@.ci/need-packages $(SLOW_DISK_PACKAGES)
	CUTS=100000 $(CARGO) test --workspace --locked --test suite -- a_cut_of_the_model_disk
	CUTS=1000 RECORD=1 tests/slow-disk/run 0 $(CARGO) test --workspace --locked --test suite -- --ignored a_cut_of_ext4

backups: everything
	BACKUPS=100 $(CARGO) test --workspace --locked --test suite -- backups_under_transfers

# Shows that the benchmark and the experiments work. Their figures mean nothing, so are not printed.
test-bench: everything
	@$(call with_packages,$(PEER_PACKAGES) $(CACHE_PACKAGES) $(PYTHON_PACKAGES),$(MAKE) -s peers "$(VENV)/installed" && \
		export BENCH_SMOKE=1 && \
		python3 bench/run.py "$(TARGET)/debug" "$(PEERS)" docs >/dev/null && \
		PYTHONPATH="$(TARGET)/debug/python" "$(VENV)/bin/python" bench/experiments.py "$(TARGET)/debug" docs >/dev/null && \
		PYTHONPATH="$(TARGET)/debug/python" "$(VENV)/bin/python" bench/caches.py docs >/dev/null && \
		python3 bench/commits.py "$(TARGET)/debug" docs >/dev/null && \
		python3 bench/backup.py "$(TARGET)/debug" docs >/dev/null && \
		echo "ok      the benchmark and the experiments run")

test-sqlite-suite: everything
	@.ci/need-packages dpkg-dev tcl-dev zlib1g-dev python3
	tests/sqlite-suite/build "$(TARGET)/sqlite-suite"
	$(PYTHON) tests/sqlite-suite/compare.py "$(TARGET)/debug" "$(TARGET)/sqlite-suite"

test-packages:
	@.ci/need-packages git python3-venv
	tests/run-packages "$(PYTHON)"

# Sets the default pool's policy in $PAGEPOOL_DATA, and in its daemon if one runs.
yaclock clock: build
	"$(TARGET)/debug/ctl" set buffer_pool_algorithm=$@

install: release
	DESTDIR="$(DESTDIR)" packaging/install "$(RELEASE)" "$(PREFIX)"

# The C libraries with their header and pkg-config file, and the SQLite extension.
install-c:
	$(CARGO) build --locked --release --package pagepool-c --package pagepool-sqlite
	DESTDIR="$(DESTDIR)" bindings/c/install "$(RELEASE)" "$(PREFIX)"
	install -m 644 "$(RELEASE)/libpagepool_sqlite.so" "$(DESTDIR)$(PREFIX)/lib"

header:
	PAGEPOOL_WRITE_HEADER=1 $(CARGO) test --locked --workspace --test header

experiments: $(VENV)/installed
	$(BUILD) --release --package pagepool-c --package pagepool-outside --package pagepool-python \
		--package pagepool-sqlite
	$(call stage_python,$(RELEASE))
	PYTHONPATH="$(RELEASE)/python" "$(VENV)/bin/python" bench/experiments.py "$(RELEASE)" docs

bench:
	$(BUILD) --release --package pagepool-sqlite --package pagepool-outside
	@.ci/need-packages $(PEER_PACKAGES)
	@$(MAKE) --no-print-directory peers
	python3 bench/run.py "$(RELEASE)" "$(PEERS)" docs
	@test -n "$$BENCH_ROWS" || $(MAKE) --no-print-directory bench-commits bench-backup bench-cache

bench-commits:
	$(BUILD) --release --package pagepool-c
	@.ci/need-packages $(PEER_PACKAGES)
	python3 bench/commits.py "$(RELEASE)" docs

bench-backup:
	$(BUILD) --release --package pagepool-c
	@.ci/need-packages gcc libc6-dev python3
	python3 bench/backup.py "$(RELEASE)" docs

bench-cache: $(VENV)/installed
	$(BUILD) --release --package pagepool-python
	@.ci/need-packages $(CACHE_PACKAGES)
	$(call stage_python,$(RELEASE))
	PYTHONPATH="$(RELEASE)/python" "$(VENV)/bin/python" bench/caches.py docs

bench-sim: release
	@.ci/need-packages python3-venv
	bench/sim "$(RELEASE)/pagepool" "$(TARGET)/bench/sim"

peers:
	@mkdir -p "$(PEERS)"
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(PEERS)/mpool" bench/mpool.c -ldb
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(PEERS)/lmdb" bench/lmdb.c -llmdb
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(PEERS)/sqlite" bench/sqlite.c -lsqlite3
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(PEERS)/kernel" bench/kernel.c
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(PEERS)/lookup" bench/lookup.c
	$(CC) $(CFLAGS) $(C_WARNINGS) -shared -fPIC -o "$(PEERS)/huge.so" bench/huge.c
	$(CC) $(CFLAGS) $(C_WARNINGS) -shared -fPIC -o "$(PEERS)/postgres.so" bench/postgres.c \
		-D_GNU_SOURCE -isystem "$$($(PG_CONFIG) --includedir-server)"

# Runs each target of fuzz/ for FUZZ_SECONDS, starting from our own test cases.
FUZZ_SECONDS ?= 600
fuzz:
	$(CARGO) fuzz --version >/dev/null 2>&1 || $(CARGO) install --locked cargo-fuzz
	for target in $$($(CARGO) fuzz list); do \
		mkdir -p fuzz/corpus/$$target && \
		$(CARGO) fuzz run --features engine --sanitizer none $$target fuzz/corpus/$$target tests/cases -- \
			-max_total_time=$(FUZZ_SECONDS) -timeout=10 || exit; \
	done

lint-python: $(VENV)/installed
	"$(VENV)/bin/ruff" format --no-cache --check .
	"$(VENV)/bin/ruff" check --no-cache .
	MYPYPATH=bindings/python/python "$(VENV)/bin/mypy" --strict --cache-dir "$(VENV)/cache" \
		bench tests/sqlite-suite bindings/python/python/pagepool bindings/python/examples

lint: lint-python
	$(CARGO) fmt --all --check
	@# Nothing is linked, so libFuzzer need not be built.
	CUSTOM_LIBFUZZER_PATH=/unused/libfuzzer.a $(CARGO) clippy --workspace --all-targets --locked \
		--features pagepool-fuzz/engine -- -D warnings
