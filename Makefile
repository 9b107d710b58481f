# Each target does its own set-up, so any of them can be the first command on a new machine.

BIN := .venv/bin

.PHONY: help setup native soak fuzz test test-deploy lint demo figures front-figures move-figures calibrate tofino lock
.NOTPARALLEL:

help:
	@echo "make demo [TRACE=FILE]  run a workload on a fabric on this machine, cache off and on"
	@echo "make test               lint, then run every test"
	@echo "make test-deploy        deploy, upgrade, roll back and uninstall on hosts that boot here"
	@echo "make soak               the fault simulations on 10,000 seeds"
	@echo "make fuzz [SECONDS=60]  fuzz each parser, guided by coverage (x86-64)"
	@echo "make lint               ruff and mypy"
	@echo "make setup              install what is missing, and make .venv"
	@echo "make native             rebuild the C modules in place, with warnings as errors"
	@echo "make figures            simulate the papers' experiments, and draw them in docs/figures"
	@echo "make front-figures      measure the front cache beside LRU, LFU, ARC and LRU-2"
	@echo "make move-figures       time moves of a 300 MiB list, of a million keys, and from a slow store"
	@echo "make calibrate          compare the simulator with a rate-limited lab"
	@echo "make tofino             compile the P4 for Tofino 1 and 2 with the installed compiler"
	@echo "make lock               renew requirements.lock after a change to pyproject.toml"

setup:
	@ci/setup.sh all

native:
	@test -x $(BIN)/python || ci/setup.sh lab
	$(BIN)/python ci/native.py --strict

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Most tests wait on daemons, so two files run at a time.
test: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-deploy: setup
	$(BIN)/pytest -x -v tests/deploy/lifecycle.py tests/proxy/rollout.py

soak: setup
	DISTCACHE_SEEDS=10000 $(BIN)/pytest --timeout=0 -s tests/simulation/test_faults.py \
		tests/controller/test_paxos_simulation.py tests/controller/test_replica.py \
		tests/controller/test_lost_histories.py

SECONDS ?= 60
fuzz: setup
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/atheris atheris==3.0.0
	PYTHONPATH=tests:build/atheris $(BIN)/python -m fuzz.guided $(SECONDS)

# The recipe reads TRACE from its environment, so that no character in a file name is special.
demo:
	@ci/setup.sh lab
	@$(BIN)/distcache demo $(if $(TRACE),--trace "$$TRACE")

figures:
	@ci/setup.sh lab
	$(BIN)/python -m distcache_lab.simulator.figures docs/figures

front-figures:
	@ci/setup.sh lab
	$(BIN)/python -m distcache_lab.front $(if $(TRACE),--trace "$$TRACE")

move-figures: setup
	PYTHONPATH=tests $(BIN)/python -u -m end_to_end.measure_moves

calibrate:
	@ci/setup.sh lab
	$(BIN)/python -m distcache_lab.simulator.calibration

tofino:
	@ci/setup.sh lab
	$(BIN)/python ci/tofino.py

lock:
	@ci/lock.sh
