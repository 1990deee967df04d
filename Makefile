# Each command makes its own environment, from the Python given here.
PYTHON ?= python3

DEMO := .venv-demo/bin
DEV := .venv-dev/bin

.PHONY: demo test lint pytest calibration wheel doc-check doc bench lowest

demo: .venv-demo/ready
	$(DEMO)/mne-kron3 demo --overwrite

# Side by side, since all but pytest use one core.
test: .venv-dev/ready
	OPENBLAS_NUM_THREADS=1 $(MAKE) -j 2 lint wheel doc-check
	$(MAKE) pytest

lint: .venv-dev/ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

pytest: .venv-dev/ready
	OPENBLAS_NUM_THREADS=1 $(DEV)/pytest -q -n auto --maxprocesses 4 --dist worksteal

calibration: .venv-dev/ready
	OPENBLAS_NUM_THREADS=1 $(DEV)/pytest -q -n auto --maxprocesses 4 -m calibration

# The wheel is built from the sdist, and runs the demo outside the checkout.
wheel: .venv-dev/ready
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(DEV)/uv build -q -o "$$folder" && $(DEV)/uv venv -q -p $(DEV)/python "$$folder/env" && \
	$(DEV)/uv pip install -q -p "$$folder/env" "$$folder"/*.whl && \
	cd "$$folder" && env/bin/mne-kron3 demo

doc-check: .venv-dev/ready
	$(DEV)/sphinx-build -qW -t quick doc doc/_build/check

doc: .venv-dev/ready
	rm -rf doc/auto_examples doc/generated
	$(DEV)/sphinx-build -EW doc doc/_build/html

bench: .venv-dev/ready
	$(DEV)/python -m benchmarks $(NAME)

# The tests, or those in TESTS, at the lowest versions that pyproject.toml allows: without
# extras, then with them, since they raise some bounds.
lowest: .venv-lowest/ready .venv-lowest-extras/ready
	OPENBLAS_NUM_THREADS=1 .venv-lowest/bin/pytest -q $(TESTS)
	OPENBLAS_NUM_THREADS=1 .venv-lowest-extras/bin/pytest -q $(TESTS)

# Some peers in the test extra need NumPy 2.
.venv-lowest/ready: TOOLS := -e . edfio hypothesis pybv pytest scikit-learn
.venv-lowest-extras/ready: TOOLS := -e ".[test]"
.venv-lowest-extras/ready: EXTRAS := --extra fmri --extra cluster
.venv-lowest/ready .venv-lowest-extras/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install -q uv
	$(@D)/bin/uv pip compile -q -p $(@D) --resolution lowest-direct --only-binary :all: \
		$(EXTRAS) -o $(@D)/lowest.txt pyproject.toml
	$(@D)/bin/uv pip install -q -p $(@D) -r $(@D)/lowest.txt $(TOOLS)
	touch $@

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install -q -e .
	touch $@

# uv installs these in a tenth of pip's time.
.venv-dev/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install -q uv
	$(@D)/bin/uv pip install -q -p $(@D) -e ".[bids,decoding,fmri,cluster,test,doc]"
	touch $@
