PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
NODE_MODULES := contracts/node_modules
# npm's own `forge` wrapper exits 0 when tests fail, so call the binary that it wraps.
FORGE = cd contracts && node_modules/@foundry-rs/forge-*/bin/forge
FORGE_ON_PATH = cd contracts && PATH="$$(echo $$PWD/node_modules/@foundry-rs/forge-*/bin):$$PATH"
# slither and halmos pin other versions of libraries than Peerwatt does, so each has an environment of its own.
SLITHER := $(VENV)/slither/bin/slither
HALMOS := $(VENV)/halmos/bin/halmos
TOOLS := chromium:chromium git:git influxdb:influxd mbpoll:mbpoll mosquitto:mosquitto openssl:openssl socat:socat \
	util-linux:unshare
# Debian puts mosquitto here.
export PATH := $(PATH):/usr/sbin

.PHONY: demo check test lint lint-python lint-solidity test-quick test-contracts test-python test-pythons \
	contracts bench lock clean

demo: $(VENV)/.run
	@$(BIN)/peerwatt demo $(ARGS)

# Before a commit: under three minutes.
check:
	@$(MAKE) --no-print-directory -j 2 lint test-quick

# The Solidity compiler keeps one core busy for minutes, so the rest runs beside it.
test:
	@$(MAKE) --no-print-directory -j 2 test-contracts lint test-python

lint: lint-python lint-solidity

lint-python: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-solidity: $(NODE_MODULES)/.installed
	cd contracts && npx --no-install solhint --disc --noPoster --max-warnings 0 'src/**/*.sol'
	$(FORGE) fmt --check src test proofs

# slither reads the build before the tests are added to it. Coverage has to compile again, without the optimiser.
test-contracts: $(VENV)/.dev $(SLITHER) $(HALMOS) $(NODE_MODULES)/.installed
	$(FORGE) build --force --build-info --skip 'test/**'
	$(BIN)/python contracts/scripts/artifacts.py --check
	$(FORGE_ON_PATH) ../$(SLITHER) . --ignore-compile --filter-paths node_modules --fail-none --json - \
		| ../$(BIN)/python scripts/findings.py
	$(FORGE) test
	$(FORGE_ON_PATH) ../$(BIN)/python scripts/proofs.py ../$(HALMOS)
	$(FORGE) coverage --ir-minimum --skip 'test/hostile/**' --skip Invariants \
		--no-match-coverage test/ --fuzz-runs 8 --report lcov --report-file cache/lcov.info
	$(BIN)/python contracts/scripts/branches.py contracts/cache/lcov.info

test-python: $(VENV)/.dev $(NODE_MODULES)/.installed
	@scripts/apt-install $(TOOLS)
	$(BIN)/pytest -n 3 --dist loadgroup

test-quick: $(VENV)/.dev $(NODE_MODULES)/.installed
	@scripts/apt-install socat:socat
	$(BIN)/pytest -q -n 2 --dist loadgroup -m 'not slow'

# The built wheel under each Python that pyproject.toml allows. Those that are not on the PATH come from micromamba.
test-pythons: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadgroup tests/wheel

# After a change to the Solidity: compile it into the Python package.
contracts: $(NODE_MODULES)/.installed
	$(FORGE) build --skip 'test/**'
	$(PYTHON) contracts/scripts/artifacts.py

# About an hour. `make bench BENCHMARKS=demo` runs one.
BENCHMARKS := demo against_peers against_release mechanisms false_orders scale planning planning_forecasts study gateway \
	light_client history pages capacity amendment
bench: $(VENV)/.dev $(NODE_MODULES)/.installed
	@scripts/apt-install mosquitto:mosquitto
	@for name in $(BENCHMARKS); do echo "== $$name"; $(BIN)/python benchmarks/$$name.py || exit 1; done

# After a change to the dependencies in pyproject.toml. Needs uv.
lock:
	uv pip compile -q --universal --python-version 3.11 --generate-hashes --no-header --no-annotate \
		pyproject.toml --extra dev -o requirements/dev.txt
	uv pip compile -q --universal --python-version 3.11 --generate-hashes --no-header --no-annotate \
		pyproject.toml -c requirements/dev.txt -o requirements/run.txt
	echo slither-analyzer | uv pip compile -q --universal --python-version 3.11 --generate-hashes --no-header \
		--no-annotate - -o requirements/slither.txt
	echo halmos==0.3.3 | uv pip compile -q --universal --python-version 3.11 --generate-hashes --no-header \
		--no-annotate - -o requirements/halmos.txt
	$(MAKE) lock-deploy

clean:
	rm -rf $(VENV) $(NODE_MODULES) contracts/cache contracts/out dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' || \
		{ echo 'Peerwatt needs Python 3.11 to 3.13. Name one, as in: make PYTHON=python3.13' >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/apt-install python3-venv
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: requirements/run.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --require-hashes -r requirements/run.txt
	$(BIN)/pip install -q --no-deps -e .
	@touch $@

$(VENV)/.dev: requirements/dev.txt $(VENV)/.run
	$(BIN)/pip install -q --require-hashes -r requirements/dev.txt
	@touch $@

$(SLITHER): requirements/slither.txt | $(BIN)/pip
	$(PYTHON) -m venv $(VENV)/slither
	$(VENV)/slither/bin/pip install -q --require-hashes -r requirements/slither.txt
	@touch $@

$(HALMOS): requirements/halmos.txt | $(BIN)/pip
	$(PYTHON) -m venv $(VENV)/halmos
	$(VENV)/halmos/bin/pip install -q --require-hashes -r requirements/halmos.txt
	@touch $@

$(NODE_MODULES)/.installed: contracts/package-lock.json
	cd contracts && npm ci --ignore-scripts --no-audit --no-fund
	@touch $@

include ansible/tests.mk
