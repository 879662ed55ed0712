# The build cache is outside the checkout, so that a fresh clone starts warm. The Wasm builder
# needs the folder to be named `target`.
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/agentkeys
export CARGO_TARGET_DIR ?= $(CACHE)/target
BIN := $(CARGO_TARGET_DIR)/debug
CARGO ?= $(if $(shell command -v mold),mold -run )cargo
# Any other selection of packages or features builds its own copy of much of the SDK.
ALL := --locked --workspace
PALLETS := --locked -p pallet-session-policy -p pallet-trust-graph
NODE_PROJECTS := examples/javascript tests/dashboard

.PHONY: build setup test-setup demo testnet test lint soak bench weights install

build: setup
	$(CARGO) build $(ALL) --all-targets
	@echo "The binaries are in $(BIN)"

setup:
	@scripts/setup.sh build

test-setup:
	@scripts/setup.sh test
	@for project in $(NODE_PROJECTS); do \
		[ $$project/node_modules -nt $$project/package-lock.json ] || npm ci --prefix $$project --no-audit --no-fund || exit 1; \
	done

demo: build
	@PATH="$(BIN):$$PATH" scripts/demo.sh

testnet: build
	@PATH="$(BIN):$$PATH" scripts/testnet.sh

# End-to-end tests mostly wait for blocks, so more of them than there are cores can run at once.
test: test-setup build
	$(CARGO) test $(ALL) --no-fail-fast -- --test-threads 4
	$(CARGO) test $(PALLETS) --lib --features runtime-benchmarks bench_
	scripts/check-no-std.sh
	scripts/check-guide.sh
	promtool check rules deploy/prometheus/alerts.yml
	promtool test rules deploy/prometheus/alerts.test.yml

lint: test-setup
	cargo fmt --all --check
	rustfmt --edition 2024 --check tools/bencher/src/main.rs
	SKIP_WASM_BUILD=1 $(CARGO) clippy $(ALL) --all-targets \
		--features agentkeys-runtime/runtime-benchmarks,agentkeys-runtime/try-runtime -- -D warnings
	SKIP_WASM_BUILD=1 RUSTDOCFLAGS="-D warnings" $(CARGO) doc $(ALL) --lib --no-deps \
		--features agentkeys-runtime/runtime-benchmarks,agentkeys-runtime/try-runtime
	shellcheck scripts/*.sh .ci/run
	@for project in $(NODE_PROJECTS); do npm run --prefix $$project lint || exit 1; done

soak: test-setup build
	FAULTS=$(or $(FAULTS),100) $(CARGO) test $(ALL) --test e2e -- --nocapture every_answered_read

# The node is the unoptimised one, unless NODE is the absolute path of another.
bench: build
	@scripts/setup.sh bench
	$(CARGO) build --locked --release -p agentkeys -p agentkeys-bench
	mkdir -p $(CACHE)/bench && ln -sf $(or $(NODE),$(BIN)/agentkeys-node) $(CACHE)/bench/agentkeys-node
	PATH="$$PATH:/usr/sbin" AGENTKEYS_BIN_DIR=$(CACHE)/bench $(CARGO_TARGET_DIR)/release/agentkeys-bench $(ONLY)

weights: setup
	AGENTKEYS_BENCHMARK_WASM=1 $(CARGO) build $(ALL) --all-targets
	SKIP_WASM_BUILD=1 $(CARGO) build --locked --release --manifest-path tools/bencher/Cargo.toml --target-dir $(CACHE)/bencher/target
	scripts/weights.sh $(CACHE)/bencher/target/release/agentkeys-bencher $(BIN)/wbuild/agentkeys-runtime/benchmarks.rs.wasm

install: setup
	$(CARGO) install --locked --path crates/cli
	$(CARGO) install --locked --path node
