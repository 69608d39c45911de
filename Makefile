VERSIONS := 3.11 3.12 3.13 3.14
# Each is tried, as a version manager leaves names on the PATH that do not run.
PYTHON ?= $(shell for p in $(VERSIONS:%=python%); do $$p -c '' 2>/dev/null && echo $$p && exit; done; echo python3)
BIN := .venv/bin
INSTALLED := .venv/.installed
COMPILED := .venv/.compiled
RELEASES := $(notdir $(wildcard tests/upgrades/releases/*))
RECORDINGS := build/recordings
# Faust has no wheel for Linux on Arm, and Numba has none for Macs with an Intel processor.
PLATFORMS := Linux-x86_64 Darwin-arm64

.PHONY: install demo test test-long test-cluster test-upgrades test-pythons lint bench chaos

install: $(COMPILED)

$(COMPILED): $(INSTALLED)
	$(BIN)/hawkes compile
	@touch $@

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/python")'
	@$(PYTHON) -c 'import platform as p, sys; here = f"{p.system()}-{p.machine()}"; sys.exit(here not in "$(PLATFORMS)".split() and f"The dependencies have wheels for Linux on x86-64 and macOS on Apple silicon, and this Python is for {here}. To build them from source, which needs compilers and is untested: make PLATFORMS={here}")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check $(PIP_FLAGS) -c constraints.txt -e '.[embedded,plot,dev]'
	@touch $@

demo: install
	$(BIN)/hawkes demo $(ARGS)

# Four even on two cores, as many tests wait for a server or a timeout.
test: install
	$(BIN)/pytest -n 4 --dist worksteal -m 'not cluster and not long' $(ARGS)

test-long: install
	$(BIN)/pytest -n 2 --dist worksteal -m long $(ARGS)

test-cluster: install
	$(BIN)/pytest -n 2 --dist loadfile -m cluster $(ARGS)

test-upgrades: install
	rm -rf $(RECORDINGS)
	for commit in $(RELEASES); do $(BIN)/python -m tests.upgrades.record $$commit $(RECORDINGS) || exit; done
	HAWKES_TEST_RELEASES=$(RECORDINGS) $(BIN)/pytest -n 2 --dist worksteal tests/upgrades $(ARGS)

test-pythons:
	.ci/pythons $(VERSIONS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	@if command -v npx >/dev/null; then \
	  npx --yes prettier@3.10.3 --check 'pipeline/dashboard/static/*.{js,css,html}'; \
	elif [ -n "$(REQUIRE_NODE)" ]; then \
	  echo "Prettier needs Node.js and npm, and npx was not found." >&2; exit 1; \
	else \
	  echo "Skipped the format check of the dashboard's pages: it needs Node.js and npm."; \
	fi

bench: install
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	$(PYTHON) -m venv .venv/quix
	.venv/quix/bin/pip install --quiet --disable-pip-version-check quixstreams==3.28.1
	$(BIN)/python -m benchmarks $(ARGS)

chaos: install
	$(BIN)/python -m tests.chaos --faults 1000 --runs 3 $(ARGS)
