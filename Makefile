# `make run` shows Weft at work on this machine. `make test` needs no cluster.

CARGO ?= cargo
CARGO_TARGET_DIR ?= target
# The system tests mostly wait for servers, and each runs about ten processes.
TEST_THREADS ?= 4
SEEDS ?= 1-200
SEEDS_AT_ONCE ?= 4

# A binary that leaves this machine, or is measured, has RocksDB compiled in. The others use conda-forge's if they can.
ROCKSDB ?= $(if $(filter release dist bench%,$(MAKECMDGOALS)),compiled,$(if $(shell command -v micromamba),prebuilt,compiled))
export ROCKSDB_LIB_DIR := $(shell scripts/rocksdb directory $(ROCKSDB))
ifeq ($(ROCKSDB),compiled)
export ROCKSDB_STATIC := 1
else
export RUSTFLAGS += -C link-arg=-Wl,-rpath,$(ROCKSDB_LIB_DIR)
endif
export CARGO CARGO_TARGET_DIR

SHELL_SCRIPTS := .ci/run $(wildcard scripts/*) tests/kubernetes/kind-node-control benches/peers/with-peer benches/operator
PYTHON_SCRIPTS := $(wildcard tests/system/s3/*.py tests/s3-tests/*.py) benches/peers/compare benches/peers/workloads benches/peers/programs benches/s3
TOOLS := $(shell scripts/test-tools directory)
PYTHON_TOOLS := $(dir $(TOOLS))python/bin
# It runs once for the tests and once for the benchmarks, since both have a module named `programs`.
MYPY := $(PYTHON_TOOLS)/mypy --scripts-are-modules --cache-dir=/dev/null --ignore-missing-imports
# Why the mount tests cannot run on this machine. Empty if they can.
WHY_NO_MOUNTS := $(shell scripts/test-tools why-no-mounts)

.PHONY: build build-tests run test test-slow chaos sabotage test-fsx test-csi-sanity test-kubernetes test-kubernetes-slow lint generated crds bench bench-cluster bench-peers bench-mount bench-footprint bench-s3 bench-scale bench-snapshots bench-operator bench-balance bench-network bench-planner release dist rocksdb test-tools mount-test-tools

build: rocksdb
	$(CARGO) build --locked --workspace

build-tests: rocksdb
	$(CARGO) test --locked --workspace --no-run

run: build
	scripts/demo "$(CARGO_TARGET_DIR)/debug/weft"

test: rocksdb test-tools $(if $(WHY_NO_MOUNTS),,mount-test-tools)
	$(CARGO) test --locked --workspace --no-fail-fast -- --test-threads=$(TEST_THREADS) \
		$(if $(WHY_NO_MOUNTS),--skip mount::)
	$(if $(WHY_NO_MOUNTS),@echo "INCOMPLETE: the mount tests were NOT RUN: $(WHY_NO_MOUNTS)")

# The longest system tests, which are ignored and have names that start with `slow_`.
test-slow: rocksdb test-tools mount-test-tools
	$(CARGO) test --locked --workspace --test system -- --ignored --test-threads=$(TEST_THREADS) ::slow_

# Faults that each seed chooses, under clients whose history must be linearizable.
chaos: rocksdb
	scripts/packages mount-test
	scripts/chaos $(SEEDS) $(SEEDS_AT_ONCE)

# Turns five safeguards off in a copy, one at a time, and demands that a test notices.
sabotage: rocksdb
	scripts/packages mount-test
	scripts/sabotage

# 100,000 operations of fsx, once undisturbed and once while servers are killed.
test-fsx: rocksdb mount-test-tools
	$(CARGO) test --locked --workspace --test system -- --ignored --show-output full_fsx

# Needs the csi-sanity program, named by WEFT_CSI_SANITY.
test-csi-sanity: rocksdb
	$(CARGO) test --locked --workspace --test system -- --ignored --show-output csi_sanity

# These use the cluster of KUBECONFIG. All tests start at once, and wait for their turns among themselves.
ON_CLUSTER = $(CARGO) test --locked --workspace --test kubernetes -- --ignored --test-threads=100 --show-output \
	$(addprefix --skip=,$(SKIP))

test-kubernetes: rocksdb
	$(ON_CLUSTER) --skip ::slow_

test-kubernetes-slow: rocksdb
	$(ON_CLUSTER) ::slow_

lint: rocksdb
	scripts/packages lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- --deny warnings
	shellcheck $(SHELL_SCRIPTS)
	scripts/sabotage --check
	scripts/test-tools python
	$(PYTHON_TOOLS)/ruff check --no-cache --line-length=120 $(PYTHON_SCRIPTS)
	$(PYTHON_TOOLS)/ruff format --no-cache --line-length=120 --check $(PYTHON_SCRIPTS)
	$(MYPY) $(filter tests/%,$(PYTHON_SCRIPTS))
	$(MYPY) $(filter-out tests/%,$(PYTHON_SCRIPTS))
	scripts/test-tools actionlint
	$(TOOLS)/actionlint .github/workflows/*.yaml

# The CRDs, and the table in docs/metrics.md.
generated crds: rocksdb
	WEFT_UPDATE_GENERATED=1 $(CARGO) test --locked --workspace --lib --test operator generated

bench: bench-cluster bench-peers

bench-cluster: rocksdb
	$(CARGO) bench --locked --bench cluster

# Needs root, and installs CephFS, GlusterFS and MooseFS from Debian's packages.
bench-peers: release
	benches/peers/compare "$(CARGO_TARGET_DIR)/release/weft"

bench-mount: rocksdb
	$(CARGO) bench --locked --bench mount

bench-footprint: rocksdb
	$(CARGO) bench --locked --bench footprint

bench-s3: release
	scripts/packages test
	scripts/test-tools python
	$(PYTHON_TOOLS)/python benches/s3 "$(CARGO_TARGET_DIR)/release/weft"

bench-scale: rocksdb
	$(CARGO) bench --locked --no-fail-fast --bench metadata --bench scale

bench-snapshots: rocksdb test-tools
	$(CARGO) bench --locked --bench snapshots

# Uses the cluster of KUBECONFIG, whose nodes must have a release build as the image WEFT_TEST_IMAGE.
bench-operator:
	benches/operator

# Needs root, and the blkio controller of cgroup v1 to throttle the disks.
bench-balance: rocksdb
	unshare --mount $(CARGO) bench --locked --bench balance

# Needs the same, and iptables.
bench-network: rocksdb
	scripts/packages mount-test
	$(CARGO) bench --locked --bench network --no-run
	unshare --mount --net $(CARGO) bench --offline --locked --bench network

bench-planner: rocksdb
	$(CARGO) bench --locked --bench planner

release: rocksdb
	$(CARGO) build --locked --release

dist: release
	scripts/dist "$(CARGO_TARGET_DIR)/release/weft" "$(CARGO_TARGET_DIR)/dist"

test-tools:
	scripts/packages test
	scripts/test-tools python
	scripts/test-tools s3

mount-test-tools:
	scripts/packages mount-test
	scripts/test-tools install

rocksdb:
	@scripts/packages build
	@scripts/rocksdb install $(ROCKSDB)
