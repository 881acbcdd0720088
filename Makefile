# `make run` shows Weft at work on this machine. `make test` needs no cluster.

CARGO ?= cargo
CARGO_TARGET_DIR ?= target
# The system tests mostly wait for servers, and each runs about ten processes.
TEST_THREADS ?= 4

# RocksDB is compiled once for every profile and checkout. A plain `cargo build` compiles its own.
export ROCKSDB_LIB_DIR := $(shell scripts/rocksdb directory)
export ROCKSDB_STATIC := 1
export CARGO CARGO_TARGET_DIR

SHELL_SCRIPTS := .ci/run $(wildcard scripts/*) tests/kubernetes/kind-node-control

.PHONY: build run test test-kubernetes lint crds bench release rocksdb

build: rocksdb
	$(CARGO) build --locked --workspace

run: build
	scripts/demo "$(CARGO_TARGET_DIR)/debug/weft"

test: rocksdb
	scripts/packages test
	$(CARGO) test --locked --workspace --no-fail-fast -- --test-threads=$(TEST_THREADS)

# Uses the cluster of KUBECONFIG, whose nodes must have the image WEFT_TEST_IMAGE. The `in_process` tests are left
# out, as they need this machine to be on the cluster's pod network.
test-kubernetes: rocksdb
	$(CARGO) test --locked --workspace --test kubernetes -- --ignored --test-threads=1 --skip in_process::

lint: rocksdb
	scripts/packages lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- --deny warnings
	shellcheck $(SHELL_SCRIPTS)

crds: rocksdb
	WEFT_UPDATE_CRDS=1 $(CARGO) test --locked --workspace --test operator crds

bench: rocksdb
	$(CARGO) bench --locked --bench cluster

release: rocksdb
	$(CARGO) build --locked --release

rocksdb:
	@scripts/packages build
	@scripts/rocksdb build
