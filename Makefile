# make run [OUT=dir]                               simulate an event and reduce it, or update your own in OUT
# make run FRAMES=dir [CONFIG=file] [OUT=dir]      reduce your own frames
# make STAGE [OUT=dir], make status [OUT=dir]      one stage alone; what is out of date
# make test                                        lint, types and tests
# make docs                                        the manual, in build/site; a warning is an error
# make oldest                                      the demo, on the oldest versions that pyproject.toml allows
# JOBS=n sets the number of processes, and PYTHON=python3.12 the interpreter for a new environment.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
DEMO := build/demo
OLDEST := build/oldest
HASH := \#
STAGES := ingest register match rescale photometry model images diagnose report

# Plain assignments: the command line overrides them, and a stray variable in the environment does not.
FRAMES :=
CONFIG :=
JOBS :=
OUT := out

# One word for the shell, whatever spaces, quotes or dollars the variable holds.
quote = '$(subst ','\'',$(value $(1)))'
option = $(if $(value $(2)),--$(1) $(call quote,$(2)))

# Not empty where OUT holds an event of the user's own, which the demo must not replace.
OWN := $(shell out=$(call quote,OUT); [ "$${out%%/*}" = "~" ] && out="$$HOME$${out$(HASH)?}"; \
	[ -f "$$out/lensblend.json" ] && ! grep -qF '/$(DEMO)/event.toml"' "$$out/lensblend.json" && echo yes)

.PHONY: run status test docs oldest help $(STAGES)

ifeq ($(value FRAMES)$(value CONFIG)$(OWN),)
run: $(DEMO)/event.toml $(VENV)/.run
	@echo "With no FRAMES or CONFIG, reducing the simulated event"
	@$(BIN)/lensblend run $(DEMO)/frames --config $< --out $(call quote,OUT) $(call option,jobs,JOBS)
else
run: $(VENV)/.run
	@$(BIN)/lensblend run $(if $(value FRAMES),$(call quote,FRAMES)) $(call option,config,CONFIG) \
		--out $(call quote,OUT) $(call option,jobs,JOBS)
endif

$(STAGES): $(VENV)/.run
	@$(BIN)/lensblend $@ $(call quote,OUT) $(call option,jobs,JOBS)

status: $(VENV)/.run
	@$(BIN)/lensblend status $(call quote,OUT)

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -n 2

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fresh-env --fail-on-warning --quiet docs build/site
	@echo "Open build/site/index.html"

oldest: $(VENV)/.run
	rm -rf $(OLDEST)
	$(BIN)/python -m venv $(OLDEST)/venv
	$(BIN)/python scripts/oldest_versions.py > $(OLDEST)/versions.txt
	$(OLDEST)/venv/bin/pip install --quiet --disable-pip-version-check --constraint $(OLDEST)/versions.txt .
	$(OLDEST)/venv/bin/lensblend demo $(OLDEST)/demo --quiet
	$(OLDEST)/venv/bin/lensblend run --config $(OLDEST)/demo/event.toml --out $(OLDEST)/out $(call option,jobs,JOBS)
	$(OLDEST)/venv/bin/python scripts/oldest_versions.py --check $(OLDEST)/out

help:
	@sed -n '/^$$/q; s/^. //p' Makefile

$(DEMO)/event.toml: | $(VENV)/.run
	@echo "Simulating an event in $(DEMO)"
	@$(BIN)/lensblend demo $(DEMO) --quiet

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("lensblend needs Python 3.11 or later: use make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
	@touch $@ $(VENV)/.run

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[docs]'
	@touch $@ $(VENV)/.run
