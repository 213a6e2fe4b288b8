CARGO ?= cargo
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
CFLAGS ?= -O2
C_WARNINGS := -Wall -Wextra -Werror
BUILD := $(CARGO) build --locked --package pagepool-cli
# The Debian packages that the benchmark's peers need.
PEER_PACKAGES := gcc libc6-dev libdb-dev python3 postgresql-15 postgresql-server-dev-15
export PG_CONFIG ?= /usr/lib/postgresql/15/bin/pg_config
PEERS := $(TARGET)/bench
LINTERS := $(TARGET)/lint/bin

.PHONY: build release run test test-rust test-yaclock test-bench yaclock clock install bench bench-sim peers fuzz lint lint-python
# The steps of `test` share one build directory, and their output should not mix.
.NOTPARALLEL:

build:
	$(BUILD)

release:
	$(BUILD) --release

run: build
	"$(TARGET)/debug/pagepool" demo

test: test-rust test-yaclock test-bench

# Without psql its tests say that they were skipped, or fail if CI is set.
test-rust:
	@.ci/need-packages postgresql-client || true
	$(CARGO) test --workspace --locked

test-yaclock: build
	tests/run-yaclock "$(TARGET)/debug"

# Shows that the benchmark and its peers work. Its figures mean nothing, so they are not printed.
test-bench: build
	@if .ci/need-packages $(PEER_PACKAGES); then \
		$(MAKE) --no-print-directory peers && \
		BENCH_SMOKE=1 python3 -B bench/run.py "$(TARGET)/debug/pagepool" "$(PEERS)" docs >/dev/null && \
		echo "ok      the benchmark runs"; \
	else \
		echo "skipped the benchmark's test, which needs $(PEER_PACKAGES)"; \
	fi

# Sets the default pool's policy in $PAGEPOOL_DATA, and in its daemon if one runs.
yaclock clock: build
	"$(TARGET)/debug/ctl" set buffer_pool_algorithm=$@

install: release
	install -D -m 755 -t "$(DESTDIR)$(PREFIX)/bin" "$(TARGET)/release/ctl" "$(TARGET)/release/pagepool"

bench: release
	@.ci/need-packages $(PEER_PACKAGES)
	@$(MAKE) --no-print-directory peers
	python3 -B bench/run.py "$(TARGET)/release/pagepool" "$(PEERS)" docs

bench-sim: release
	@.ci/need-packages python3-venv
	bench/sim "$(TARGET)/release/pagepool" "$(TARGET)/bench/sim"

peers:
	@mkdir -p "$(PEERS)"
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(PEERS)/mpool" bench/mpool.c -ldb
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

lint-python:
	@.ci/need-packages python3-venv
	test -x "$(LINTERS)/mypy" || { python3 -m venv "$(TARGET)/lint" && \
		"$(LINTERS)/pip" install --quiet mypy==2.5.0 ruff==0.17.8; }
	"$(LINTERS)/ruff" format --no-cache --check bench
	"$(LINTERS)/ruff" check --no-cache bench
	"$(LINTERS)/mypy" --strict --cache-dir "$(TARGET)/lint/cache" bench

lint: lint-python
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) clippy --package pagepool-fuzz --features engine --locked -- -D warnings
