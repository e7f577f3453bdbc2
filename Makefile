PYTHON ?= python3

.PHONY: demo test lint

demo: .venv/.demo
	.venv/bin/python scripts/attack.py --norm=l2 --method=prgf_ga

test: .venv/.test
	.venv/bin/python -m pytest -q -n 2

lint: .venv/.test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The stamp's name is the extra to install.
.venv/.%: pyproject.toml setup.py
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable '.[$*]'
	touch $@
