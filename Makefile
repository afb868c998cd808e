# Each target makes its own virtual environment, so Python and make are all that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A name or a path. uv looks for it on this machine, and else downloads it.
NEWEST_PYTHON ?= 3.14
FUZZ_EXAMPLES ?= 20000
CONTAINER_ENGINE ?= docker
BASE_IMAGE ?= python:3.11-slim
IMAGE ?= kexp-dask:test
STORAGE_IMAGE ?= kexp-dask-storage:test
# A command that is given each image's name, and makes it known to the cluster: `docker push`.
PUBLISH ?= true
KUBE_CONTEXT ?=
BUILD_FLAGS ?=
RUN_FLAGS ?=

# Each worker starts on its own half of the tests, so the two seldom compile the same kernel.
PYTEST := pytest -n 2 --dist worksteal
# `make quick` runs the first case of every test but these. Others there use a cluster and S3.
SLOW := tests/cluster tests/cli/test_cluster.py tests/deploy/test_commands.py \
	tests/products/test_buckets.py tests/viewer/test_page.py tests/test_upgrade.py \
	tests/test_manual.py::test_the_guide tests/test_examples.py::test_demo \
	tests/engine/test_contested.py::test_a_fit_of_many_clusters \
	tests/extremes/test_estimators.py::test_a_cluster \
	tests/io/test_object_storage.py::test_zarr_output
DENO := DENO_NO_UPDATE_CHECK=1 $(BIN)/deno
PAGE := kexp_dask/viewer/static
UV := $(VENV)-uv/bin/uv

# The tests start Python dozens of times, and it would compile the package each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test quick lint test-lowest test-newest test-containers image fuzz demo bench accuracy
.PHONY: kubernetes-images test-kubernetes

test: $(VENV)/.dev
	$(BIN)/$(PYTEST) $(ARGS)

quick: $(VENV)/.dev
	$(BIN)/$(PYTEST) --first-cases $(SLOW:%=--deselect %) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(DENO) lint $(PAGE)
	$(DENO) fmt --check $(PAGE)

test-lowest: $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(VENV)-lowest
	$(PYTHON) .ci/lowest_versions.py > $(VENV)-lowest/constraints.txt
	$(UV) pip install --quiet --python $(VENV)-lowest --editable '.[test]' \
		--constraints $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/$(PYTEST) $(ARGS)

# The second install lifts the caps that the test tools put on the product's dependencies.
test-newest: $(UV)
	$(UV) venv --quiet --clear --python $(NEWEST_PYTHON) $(VENV)-newest
	$(UV) pip install --quiet --python $(VENV)-newest --upgrade --editable '.[test]'
	$(UV) pip install --quiet --python $(VENV)-newest --upgrade --editable '.[all]'
	$(VENV)-newest/bin/$(PYTEST) $(ARGS)

image:
	$(CONTAINER_ENGINE) build $(BUILD_FLAGS) --build-arg BASE_IMAGE=$(BASE_IMAGE) \
		--file deploy/Dockerfile --tag $(IMAGE) .

test-containers: $(VENV)/.dev image
	KEXP_CONTAINER_ENGINE='$(CONTAINER_ENGINE)' KEXP_IMAGE='$(IMAGE)' KEXP_RUN_FLAGS='$(RUN_FLAGS)' \
		$(BIN)/pytest tests/containers -m containers $(ARGS)

kubernetes-images: image
	$(CONTAINER_ENGINE) build $(BUILD_FLAGS) --build-arg BASE_IMAGE=$(BASE_IMAGE) \
		--tag $(STORAGE_IMAGE) tests/kubernetes
	$(PUBLISH) $(IMAGE)
	$(PUBLISH) $(STORAGE_IMAGE)

test-kubernetes: $(VENV)/.dev
	$(if $(KUBE_CONTEXT),,$(error Name a cluster with KUBE_CONTEXT=...; see docs/deploy.md))
	KEXP_KUBE_CONTEXT='$(KUBE_CONTEXT)' KEXP_IMAGE='$(IMAGE)' KEXP_STORAGE_IMAGE='$(STORAGE_IMAGE)' \
		$(BIN)/pytest tests/kubernetes -m kubernetes $(ARGS)

fuzz: $(VENV)/.dev
	KEXP_FUZZ_EXAMPLES=$(FUZZ_EXAMPLES) $(BIN)/pytest tests/fuzz $(ARGS)

demo: $(VENV)/.all
	$(BIN)/python examples/demo.py demo-output

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

accuracy: $(VENV)/.all
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.dev $(VENV)/.all $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

$(UV):
	$(PYTHON) -m venv $(VENV)-uv
	$(VENV)-uv/bin/python -m pip install --quiet 'uv>=0.8'
