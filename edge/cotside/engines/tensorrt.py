"""The TensorRT back end, on pycuda. One code path serves TensorRT 10.3 to 11."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from cotside.engines import NEXT_STATE, STATE, data_input
from cotside.errors import CotsideError

LIBRARIES = ("tensorrt", "tensorrt_rtx")
WARM_UP_RUNS = 3  # The first runs load kernels, and would blow the latency budget.


def library() -> Any:
    for name in LIBRARIES:
        try:
            return import_module(name)
        except (ImportError, OSError):
            continue
    raise CotsideError("TensorRT is not installed; use JetPack's on a Jetson, or install cotside[tensorrt]")


def driver() -> Any:
    """pycuda's driver, with a GPU known to be there. Without one, loading an engine would crash the process."""
    try:
        cuda = import_module("pycuda.driver")
    except (ImportError, OSError) as error:
        raise CotsideError(
            f"no GPU can be used, as pycuda does not load ({error}); install the NVIDIA driver and cotside[tensorrt]"
        ) from error
    try:
        cuda.init()
        if cuda.Device.count():
            return cuda
    except cuda.Error as error:
        raise CotsideError(f"no GPU can be used ({error}); check the NVIDIA driver") from error
    raise CotsideError("no GPU was found; check the NVIDIA driver")


def gpu_name() -> str:
    device = driver().Device(0)
    return "{} (sm_{}{})".format(device.name(), *device.compute_capability())


def platform(gpu: str | None) -> dict[str, str | None]:
    """What an engine is tied to."""
    trt = library()
    return {"library": trt.__name__, "version": trt.__version__, "gpu": gpu}


class TensorRtEngine:
    """Make, run and close it on one thread: a CUDA context belongs to the thread that holds it.

    Every buffer is allocated once. The recurrent state never leaves the device: two buffers take turns.
    """

    _zeros: Any
    _kept: Any
    _spare: Any
    _remembers: bool

    def __init__(self, plan: bytes) -> None:
        self._cuda, self._owner = driver(), threading.get_ident()
        self._cleanup = ExitStack()
        self._handles: dict[str, Any] = {}
        self._context: Any = None
        try:
            with self._cuda_errors():
                self._context = self._cuda.Device(0).retain_primary_context()  # The one that TensorRT's runtime uses.
            with self._current():
                free_before, _ = self._cuda.mem_get_info()
                self._load(plan)
                self.memory_mb = max(0, free_before - self._cuda.mem_get_info()[0]) / (1 << 20)
            for _ in range(WARM_UP_RUNS):
                self.run(np.ones(self.inputs[self._input], np.float32))
        except BaseException:
            self.close()
            raise

    def run(self, data: np.ndarray, remember: bool = False) -> dict[str, np.ndarray]:
        if data.shape != self.inputs[self._input]:
            raise ValueError(f"{self._input} must have the shape {self.inputs[self._input]}, not {data.shape}")
        with self._current():
            cuda, stream, execution = self._cuda, self._handles["stream"], self._handles["execution"]
            self._host[self._input][...] = data
            cuda.memcpy_htod_async(self._device[self._input], self._host[self._input], stream)
            if STATE in self.inputs:
                execution.set_tensor_address(STATE, int(self._kept if remember and self._remembers else self._zeros))
                execution.set_tensor_address(NEXT_STATE, int(self._spare))
            if not execution.execute_async_v3(stream.handle):
                raise CotsideError("TensorRT failed to run an engine; run cotside build on this box")
            wanted = [name for name in self.outputs if name != NEXT_STATE]
            for name in wanted:
                cuda.memcpy_dtoh_async(self._host[name], self._device[name], stream)
            stream.synchronize()
        if remember and STATE in self.inputs:
            self._kept, self._spare, self._remembers = self._spare, self._kept, True
        return {name: self._host[name].copy() for name in wanted}

    def forget(self) -> None:
        self._remembers = False

    def close(self) -> None:
        if self._context is None:
            return
        with self._current():
            self._host: dict[str, np.ndarray] = {}
            for name in ("execution", "engine", "runtime", "logger", "stream"):  # Each needs those after it.
                self._handles.pop(name, None)
            self._cleanup.close()
        context, self._context = self._context, None
        context.detach()

    def _load(self, plan: bytes) -> None:
        trt, cuda, handles = library(), self._cuda, self._handles
        handles["stream"], handles["logger"] = cuda.Stream(), trt.Logger(trt.Logger.ERROR)
        handles["runtime"] = trt.Runtime(handles["logger"])
        handles["engine"] = engine = handles["runtime"].deserialize_cuda_engine(plan)
        handles["execution"] = execution = None if engine is None else engine.create_execution_context()
        if execution is None:
            raise CotsideError(
                "TensorRT cannot load an engine; check free GPU memory, and run cotside build on this box"
            )
        self.inputs: dict[str, tuple[int, ...]] = {}
        self.outputs: dict[str, tuple[int, ...]] = {}
        self._host, self._device = {}, {}
        for name in map(engine.get_tensor_name, range(engine.num_io_tensors)):
            shape = tuple(engine.get_tensor_shape(name))
            if engine.get_tensor_dtype(name) != trt.DataType.FLOAT or min(shape) < 1:
                raise CotsideError(f"the engine's {name} is not float32 with a fixed shape; run cotside build again")
            (self.inputs if engine.get_tensor_mode(name) == trt.TensorIOMode.INPUT else self.outputs)[name] = shape
            if name not in (STATE, NEXT_STATE):
                self._host[name], self._device[name] = cuda.pagelocked_empty(shape, np.float32), self._allocate(shape)
                execution.set_tensor_address(name, int(self._device[name]))
        self._input, self._remembers = data_input(self.inputs), False
        if STATE in self.inputs:
            self._zeros, self._kept, self._spare = (self._allocate(self.inputs[STATE]) for _ in range(3))
            cuda.memset_d32_async(self._zeros, 0, int(np.prod(self.inputs[STATE])), handles["stream"])

    def _allocate(self, shape: tuple[int, ...]) -> Any:
        memory = self._cuda.mem_alloc(4 * int(np.prod(shape)))
        self._cleanup.callback(memory.free)
        return memory

    @contextmanager
    def _cuda_errors(self) -> Iterator[None]:
        try:
            yield
        except self._cuda.Error as error:
            raise CotsideError(f"the GPU failed ({error}); check its driver and free memory") from error

    @contextmanager
    def _current(self) -> Iterator[None]:
        if threading.get_ident() != self._owner or self._context is None:
            raise RuntimeError("a TensorRT engine can be used only on the thread that made it, and until it is closed")
        with self._cuda_errors():
            self._context.push()
            try:
                yield
            finally:
                self._cuda.Context.pop()
