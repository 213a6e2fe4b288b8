CARGO ?= cargo
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
CFLAGS ?= -O2
C_WARNINGS := -Wall -Wextra -Werror
BUILD := $(CARGO) build --locked --package pagepool-cli
# The Debian packages that the benchmark's peers need.
PEER_PACKAGES := gcc libc6-dev libdb-dev

.PHONY: build release run test test-rust test-yaclock test-bench yaclock clock install bench bench-sim mpool fuzz lint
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
		$(MAKE) --no-print-directory mpool && \
		BENCH_PAGES="1 64" BENCH_ROUNDS=1 BENCH_SECONDS=0.05 \
			bench/run "$(TARGET)/debug/pagepool" "$(TARGET)/bench/mpool" >/dev/null && \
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
	@$(MAKE) --no-print-directory mpool
	bench/run "$(TARGET)/release/pagepool" "$(TARGET)/bench/mpool"

bench-sim: release
	@.ci/need-packages python3-venv
	bench/sim "$(TARGET)/release/pagepool" "$(TARGET)/bench/sim"

mpool:
	@mkdir -p "$(TARGET)/bench"
	$(CC) $(CFLAGS) $(C_WARNINGS) -o "$(TARGET)/bench/mpool" bench/mpool.c -ldb

# Runs each target of fuzz/ for FUZZ_SECONDS, starting from our own test cases.
FUZZ_SECONDS ?= 600
fuzz:
	$(CARGO) fuzz --version >/dev/null 2>&1 || $(CARGO) install --locked cargo-fuzz
	for target in $$($(CARGO) fuzz list); do \
		mkdir -p fuzz/corpus/$$target && \
		$(CARGO) fuzz run --features engine --sanitizer none $$target fuzz/corpus/$$target tests/cases -- \
			-max_total_time=$(FUZZ_SECONDS) -timeout=10 || exit; \
	done

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) clippy --package pagepool-fuzz --features engine --locked -- -D warnings
