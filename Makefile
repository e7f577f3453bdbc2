PYTHON ?= python3

.PHONY: demo test quick kserve triton torch gpu lint

demo: .venv/.demo
	.venv/bin/python scripts/attack.py --norm=l2 --method=prgf_ga

test: .venv/.test
	.venv/bin/python -m pytest -q -n 2

# For use while editing: no trained model, second process or server.
quick: .venv/.test
	.venv/bin/python -m pytest -q tests/data tests/priors tests/engine/test_batching.py \
	  tests/reports/test_reporting.py tests/test_settings.py tests/test_theory.py tests/test_threat.py

kserve: .venv/.test .venv-kserve/.installed
	PRGF_KSERVE_PYTHON=$(CURDIR)/.venv-kserve/bin/python \
	  .venv/bin/python -m pytest -q tests/loading/serving/test_kserve.py

triton: .venv/.test .venv-triton/.installed
	PRGF_TRITON_PYTHON=$(CURDIR)/.venv-triton/bin/python \
	  .venv/bin/python -m pytest -q tests/loading/serving/test_triton.py

torch: .venv-torch/.installed
	.venv-torch/bin/python -m pytest -q tests/pytorch

# In the present environment where it has TensorFlow, pytest and hypothesis; else with `.[gpu]`.
gpu:
	@nvidia-smi -L 2>/dev/null | grep '^GPU' || { echo "Skipped: nvidia-smi lists no GPU."; exit 0; }; \
	python=$(PYTHON); \
	$$python -c 'import tensorflow, pytest, hypothesis' 2>/dev/null || \
	  { $(MAKE) .venv/.test .venv/.gpu && python=.venv/bin/python; }; \
	$$python -m pytest -q --tb=short tests/gpu/test_on_a_gpu.py; status=$$?; \
	$$python -m prgf_tf benchmark --cases=machine,device --device=gpu && exit $$status

lint: .venv/.test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

# The stamp's name is the extra to install.
.venv/.%: pyproject.toml setup.py
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable '.[$*]'
	touch $@

# KerasHub is tried here too, since it cannot be imported with Keras 3.16.0.
.venv-torch/.installed: pyproject.toml setup.py
	test -x .venv-torch/bin/pip || $(PYTHON) -m venv .venv-torch
	.venv-torch/bin/pip install --quiet --no-compile --editable '.[torch]' pytest hypothesis \
	  psutil pyautoattack keras-hub 'keras!=3.16.0'
	touch $@

# KServe pins another version of protobuf.
.venv-kserve/.installed:
	$(PYTHON) -m venv .venv-kserve
	.venv-kserve/bin/pip install --quiet 'kserve>=0.21,<0.22'
	touch $@

# The wheel holds the server. With NumPy 2, the outputs of its Python backend are empty.
.venv-triton/.installed:
	$(PYTHON) -m venv .venv-triton
	.venv-triton/bin/pip install --quiet nvidia-pytriton==0.7.0 'numpy<2' pillow
	touch $@
