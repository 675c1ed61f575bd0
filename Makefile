PYTHON ?= python3
VENV ?= .venv
BOOT_ROOT ?= $(VENV)-boot/debian.tar
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST = $(BIN)/python -m pytest -n 2 --dist loadgroup

.PHONY: demo test test-all test-kinect test-boot lint

demo: $(VENV)/.demo
	$(BIN)/cotside demo $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow' $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

# The Kinect's SDK needs NumPy 1. The signal tests run there too, as that is what a box has.
test-kinect: $(VENV)-kinect/.ready
	$(VENV)-kinect/bin/python -m pytest tests/libk4a $(addprefix tests/edge/test_,signals.py kinect.py real_recordings.py) -k 'not traces'

# Boots a flashed image in QEMU, with no network device. It needs root, mmdebstrap and qemu-system-x86, so CI leaves it out.
test-boot: $(VENV)/.dev $(BOOT_ROOT)
	BOOT_ROOT=$(abspath $(BOOT_ROOT)) $(BIN)/python -m pytest tests/boot/first_boot.py $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[demo]'
	touch $@

# The tests hold the GPU double against TensorRT's lean bindings, whose CUDA dependencies are not needed for that.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[dev]'
	if [ "$$(uname -sm)" = "Linux x86_64" ]; then \
		$(PIP) --no-deps --only-binary :all: 'tensorrt-lean-cu12-libs>=10.3,<12' 'tensorrt-lean-cu12-bindings>=10.3,<12'; fi
	touch $@

$(VENV)-kinect/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-kinect
	$(VENV)-kinect/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[kinect]' hypothesis pytest
	touch $@

# MIRROR may name a Debian mirror, or a file of apt sources.
$(BOOT_ROOT):
	mkdir -p $(@D)
	mmdebstrap --variant=apt --format=tar \
		--include=systemd-sysv,udev,mosquitto,mosquitto-clients,python3,linux-image-cloud-amd64,tiny-initramfs,passwd,kmod \
		bookworm $@.partial $(MIRROR)
	mv $@.partial $@
