# Every target sets up what it needs in $(VENV). Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.DEFAULT_GOAL := help
.PHONY: help demo test lint sanitize claims fuzz simulate schedules bench figures clean

help: ## list the targets
	@grep -h '^[a-z-]*:.*## ' $(MAKEFILE_LIST) | sed 's/:.*## /\t/' | expand -t 18

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# $(VENV)/.with-NAME stands for the package, installed with its extra NAME.
.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]' >&2
	@touch $@

demo: $(VENV)/.with-examples ## fit a model of flight delays
	$(BIN)/sketchless run "$$($(BIN)/python examples/flights.py)" --target dep_delay \
		--features month,day,hour,carrier,origin,dest,distance --categorical month,day,hour

test: $(VENV)/.with-dev ## run the tests
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup $(ARGS)

sanitize: $(VENV)/.with-dev ## test the compiled loops under AddressSanitizer (needs GCC on Linux)
	@mkdir -p build
	gcc -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -Wall -Wextra -Werror -Wno-psabi \
		-fPIC -shared sketchless/kernels/loops.c -o build/sanitized.so -lm
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 SKETCHLESS_LOOPS=$(abspath build/sanitized.so) $(BIN)/python -m pytest \
		--capture=sys $(or $(ARGS),tests/kernels tests/matrix tests/sketches)

lint: $(VENV)/.with-dev ## ruff on all code, mypy on the package, and the layers of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

claims: $(VENV)/.with-dev ## fit 10,000 awkward problems, and check every `converged`
	$(BIN)/python -m tests.claims $(ARGS)

fuzz: $(VENV)/.with-dev ## give each parser damaged input for ten minutes of CPU, 90 in all
	$(BIN)/python -m tests.fuzz $(ARGS)

simulate: $(VENV)/.with-dev ## run a thousand workers in virtual time, on a model of S3 and Lambda
	$(BIN)/python -m simulation $(ARGS)

schedules: $(VENV)/.with-dev ## check the answers of 1,000 simulated runs under seeded faults
	$(BIN)/python -m simulation faults $(ARGS)

bench: $(VENV)/.with-bench ## measure speed and memory beside other tools
	$(BIN)/python -m benchmarks $(ARGS)

figures: $(VENV)/.with-examples ## redraw the papers' experiments
	$(BIN)/python -m figures $(ARGS)

clean: ## remove the environment and build products
	rm -rf $(VENV) build dist

-include infra/targets.mk
