PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP ?= $(BIN)/pip
FOR_TESTS := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=
# glibc would hand each large array back to the kernel, only to fault it in again.
FOR_TESTS += MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=134217728
# Even two cores take three workers, as many tests wait. tests/longest.txt gives the order.
TESTS ?= -n 3 --dist loadfile --no-loadscope-reorder
LOWEST ?= .venv-lowest
BROWSERS ?= firefox webkit

PHONE := clients/phone
NPM := $(shell command -v npm)

# PyPI's torch for Linux brings gigabytes of CUDA. With no GPU, this index is tried first.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
TORCH := $(shell grep -oE '"torch(vision)?[<>=][^"]*"' pyproject.toml)
MACHINE := $(shell uname -sm)
HAS_GPU = $(shell nvidia-smi -L 2>/dev/null | grep GPU)
TRY_CPU_TORCH = $(and $(TORCH_INDEX),$(filter Linux,$(MACHINE)),$(if $(CI)$(HAS_GPU),,yes))

.PHONY: run test test-browsers test-lowest lint page docs

run: $(VENV)/runnable
	$(BIN)/fedecg simulate

test: $(VENV)/installed $(if $(NPM),page)
	$(FOR_TESTS) $(BIN)/pytest $(TESTS)

test-browsers: $(VENV)/installed page
	for browser in $(BROWSERS); do \
	  FEDECG_TEST_BROWSER=$$browser $(FOR_TESTS) $(BIN)/pytest \
	    tests/phone/test_page.py tests/phone/test_keeping.py tests/phone/test_federation.py || exit; \
	done

test-lowest: $(LOWEST)/installed-lowest $(if $(NPM),page)
	$(FOR_TESTS) $(LOWEST)/bin/pytest $(TESTS)

lint: $(VENV)/installed $(if $(NPM),$(PHONE)/node_modules/.package-lock.json)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(if $(NPM),cd $(PHONE) && npm run --silent lint)

docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

page: $(PHONE)/node_modules/.package-lock.json
	cd $(PHONE) && npm run --silent build

$(PHONE)/node_modules/.package-lock.json: $(PHONE)/package-lock.json
	cd $(PHONE) && npm ci

$(VENV)/runnable: pyproject.toml | $(BIN)/activate
	$(PIP) install --quiet -e .
	touch $@

$(VENV)/installed: pyproject.toml | $(BIN)/activate
	$(PIP) install --quiet -e ".[dev]"
	touch $@ $(VENV)/runnable

# Only the two wheels come from that index, and they stay only as a pair that imports: a
# torchvision fails beside any torch but the one that it was built for.
define install_cpu_torch
PIP_CONFIG_FILE=/dev/null PIP_EXTRA_INDEX_URL= PIP_FIND_LINKS= $(PIP) install --no-input --no-deps \
  --only-binary :all: --retries 0 --timeout 5 --index-url $(TORCH_INDEX) $(TORCH) || exit 0; \
$(PIP) install $(TORCH) && $(BIN)/python -c "import torchvision" \
  || $(PIP) uninstall --yes torch torchvision
endef

$(BIN)/activate:
ifeq ($(MACHINE),Darwin x86_64)
	$(error PyTorch has no build for Intel Macs, or for a Python under Rosetta)
endif
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV), which takes a few minutes the first time."
	@$(if $(TRY_CPU_TORCH),($(install_cpu_torch)) >$(VENV)/cpu-torch.log 2>&1 || true)

# Each dependency that pyproject.toml names, at the lowest version that it allows.
$(LOWEST)/installed-lowest: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct -e ".[dev]"
	touch $@
