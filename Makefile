PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin
CPP := $(shell find cpp -name '*.[ch]pp' -o -name '*.cu')
BUILD_TOOLS := scikit-build-core pybind11 cmeel-eigen==3.4.1 cmake ninja
export PATH := $(CURDIR)/$(BIN):$(PATH)

# CUDA=ON also builds the GPU kernels.
CUDA ?= OFF
BUILT := .venv/built-cuda-$(CUDA)

.PHONY: demo test examples bench lint format sanitize build clean

demo: build
	$(BIN)/drpinn demo --out out/demo

test: build
	$(BIN)/pytest -q -n 2 --ignore tests/manual

# The scripts, the code in the docs, and a quick reproduction of the paper.
examples: build
	$(BIN)/pytest -q -n 2 tests/manual

bench: build .venv/peers
	$(BIN)/python -m bench $(ONLY)

lint: build .venv/linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	cmake -S . -B build/tidy -G Ninja -DDRPINN_OPENMP=OFF -DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python >/dev/null
	$(BIN)/python .ci/tidy.py build/tidy

format: .venv/linters
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CPP)

# -march=native, so that the widest SIMD code this machine runs is the code under test.
sanitize: .venv/tools
	cmake -S . -B build/fuzz -G Ninja -DDRPINN_FUZZ=ON -DCMAKE_CXX_FLAGS=-march=native \
		-DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python >/dev/null
	cmake --build build/fuzz
	build/fuzz/fuzz

build: $(BUILT)

$(BUILT): .venv/tools CMakeLists.txt pyproject.toml $(CPP)
	rm -f .venv/built-*
	$(BIN)/pip install --quiet --no-build-isolation -Cbuild-dir=build/native \
		-Ccmake.define.DRPINN_CUDA=$(CUDA) --editable '.[test]'
	touch $@

.venv/tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) $(BUILD_TOOLS)
	touch $@

# The extras' requirements alone, read from pyproject.toml, so that nothing is rebuilt.
extra = $$($(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$(1)'])")

.venv/linters: .venv/tools pyproject.toml
	$(BIN)/pip install --quiet $(call extra,lint)
	touch $@

.venv/peers: .venv/tools pyproject.toml
	$(BIN)/pip install --quiet $(TORCH) $(call extra,bench)
	$(BIN)/pip install --quiet --no-deps qpth
	touch $@

clean:
	rm -rf .venv build out
