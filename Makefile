PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin
CPP := $(shell find cpp -name '*.[ch]pp' -o -name '*.cu' -o -name '*.h')
BUILD_TOOLS := scikit-build-core pybind11 cmeel-eigen==3.4.1 cmake ninja
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Packages are installed uncompiled, to start sooner, so Python must keep what it then compiles.
unexport PYTHONDONTWRITEBYTECODE

# CUDA=ON also builds the GPU kernels.
CUDA ?= OFF
# HOST_ONLY=OFF also builds the instruction sets that this CPU would not use.
HOST_ONLY ?= ON
BUILT := .venv/built-cuda-$(CUDA)-host-$(HOST_ONLY)

CONFIGURE := cmake -S . -G Ninja -DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python
PYTEST := $(BIN)/pytest -q -n 2 --ignore tests/manual --ignore tests/stand_in

.PHONY: demo test test-slow examples stand-in bench docs gallery wheel lint format sanitize arm build clean

demo: build
	$(BIN)/drpinn demo --out out/demo

test: build
	$(PYTEST) -m "not slow"

test-slow: build
	$(PYTEST) -m slow

# The scripts, the code in the docs, and a quick reproduction of the paper.
examples: build
	$(BIN)/pytest -q -n 2 tests/manual

# The CUDA launchers, run on the CPU.
stand-in: build
	$(CONFIGURE) -B build/stand_in -DDRPINN_STAND_IN=ON >/dev/null
	cmake --build build/stand_in
	PYTHONPATH=build/stand_in $(BIN)/pytest -q tests/stand_in

docs: build .venv/docs
	$(BIN)/python docs/gather.py
	$(BIN)/zensical build --clean --strict

# Draws the gallery's pictures again.
gallery: build
	mkdir -p docs/figures/gallery
	cd docs/figures/gallery && for script in $(CURDIR)/examples/*.py; do python $$script || exit; done

# OpenMP's runtime stays out of the wheel, so that torch's own serves both.
wheel: .venv/packagers
	rm -rf build/unrepaired dist/*.whl
	$(BIN)/pip wheel --quiet --no-deps --no-build-isolation -Cbuild-dir=build/wheel -w build/unrepaired .
	$(BIN)/auditwheel repair --exclude libgomp.so.1 -w dist build/unrepaired/*.whl

bench: build .venv/peers
	$(BIN)/python -m bench $(ONLY)

lint: build .venv/linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(CONFIGURE) -B build/tidy -DDRPINN_OPENMP=OFF -DCMAKE_UNITY_BUILD=OFF >/dev/null
	$(BIN)/python .ci/tidy.py build/tidy

format: .venv/linters
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CPP)

# -march=native, so that the widest SIMD code this machine runs is the code under test.
sanitize: .venv/tools
	$(CONFIGURE) -B build/fuzz -DDRPINN_FUZZ=ON -DCMAKE_CXX_FLAGS=-march=native >/dev/null
	cmake --build build/fuzz
	build/fuzz/fuzz

# The same fuzz on NEON. It needs Debian's g++-aarch64-linux-gnu and qemu-user.
arm: .venv/tools
	$(CONFIGURE) -B build/arm -DDRPINN_FUZZ=ON -DDRPINN_SANITIZE= -DCMAKE_BUILD_TYPE=Release \
		-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ >/dev/null
	cmake --build build/arm
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/fuzz

build: $(BUILT)

$(BUILT): .venv/tools CMakeLists.txt pyproject.toml $(CPP)
	rm -f .venv/built-*
	$(BIN)/pip install --quiet --no-compile --no-build-isolation -Cbuild-dir=build/native \
		-Ccmake.define.DRPINN_CUDA=$(CUDA) -Ccmake.define.DRPINN_HOST_ONLY=$(HOST_ONLY) --editable '.[test]'
	touch $@

.venv/tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile $(TORCH) $(BUILD_TOOLS)
	touch $@

# The extras' requirements alone, read from pyproject.toml, so that nothing is rebuilt.
extra = $$($(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$(1)'])")

.venv/linters: .venv/tools pyproject.toml
	$(BIN)/pip install --quiet $(call extra,lint)
	touch $@

.venv/docs: .venv/tools pyproject.toml
	$(BIN)/pip install --quiet $(call extra,docs)
	touch $@

.venv/packagers: .venv/tools
	$(BIN)/pip install --quiet auditwheel patchelf
	touch $@

.venv/peers: .venv/tools pyproject.toml
	$(BIN)/pip install --quiet $(TORCH) $(call extra,bench)
	$(BIN)/pip install --quiet --no-deps qpth
	touch $@

clean:
	rm -rf .venv build dist out
