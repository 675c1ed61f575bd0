"""The service's models: on the CPU at once, then each new bundle and the GPU as they become ready."""

from __future__ import annotations

import logging
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cotside.engines import Engine, hardware
from cotside.engines.bundle import MANIFEST, Models, load_graphs, warn_of_fallback
from cotside.engines.contract import MODELS
from cotside.engines.gpu_process import GpuProcess
from cotside.errors import CotsideError

log = logging.getLogger(__name__)

POLL_S = 1.0  # Each look costs one system call.
# A driver that is late comes within seconds, and a broken one should cost little. The wait doubles between these.
FIRST_RETRY_S, LAST_RETRY_S = 5.0, 600.0
LOADING = "the GPU is being tried"  # The `fallback` until its first try has ended.


class SwitchingEngine:
    """Runs on the GPU's engine while that works, and otherwise on the CPU's. A change clears the recurrent state."""

    def __init__(self, cpu: Engine) -> None:
        self.inputs, self.outputs = cpu.inputs, cpu.outputs
        self._cpu = self._engine = cpu

    @property
    def memory_mb(self) -> float:
        return getattr(self._engine, "memory_mb", 0.0)

    def use(self, cpu: Engine, gpu: Engine | None = None) -> None:
        self._cpu, engine = cpu, gpu or cpu
        if engine is not self._engine:
            self._engine = engine
            engine.forget()

    def run(self, data: np.ndarray, remember: bool = False) -> dict[str, np.ndarray]:
        if self._engine is not self._cpu:
            with suppress(CotsideError):  # The GPU's process keeps the reason.
                return self._engine.run(data, remember)
            self.use(self._cpu)
        return self._cpu.run(data, remember)

    def forget(self) -> None:
        self._engine.forget()

    def close(self) -> None:
        """`LiveModels` owns the engines behind this one."""


@dataclass(frozen=True)
class _Loaded:
    """What the loader thread hands over."""

    cpu: Models
    gpu: GpuProcess | None = None
    fallback: str | None = None


class LiveModels(Models):
    """Watches `folder`, and loads on a thread of its own. The thread that runs the models calls `refresh`.

    A `required` folder must hold a good bundle at the start. Otherwise the shipped models stand in until it does.
    """

    def __init__(self, folder: Path, required: bool) -> None:
        self._folder, self._stamp = folder, _manifest_stamp(folder)
        self._bundle_fault: str | None = None
        try:
            cpu = _load_for_speed(folder if required or self._stamp is not None else None)
        except (CotsideError, OSError) as error:
            if required:
                raise
            cpu = _load_for_speed(None)
            self._refuse_bundle(error)
        self._switches = {name: SwitchingEngine(getattr(cpu, name)) for name in MODELS}
        super().__init__(self._switches["detector"], self._switches["student"])
        self._loaded = _on_the_cpu(cpu)
        self._process: GpuProcess | None = None
        self._stopping = threading.Event()
        self.refresh()
        self._thread = threading.Thread(target=self._watch, name="loader", daemon=True)
        self._thread.start()

    def refresh(self) -> bool:
        """Take up what has been loaded. True if its tensors differ, so that `detector` and `student` are new."""
        loaded, reshaped = self._loaded, False
        on_gpu = loaded.gpu.engines if loaded.gpu and not loaded.gpu.failure else {}
        for name in MODELS:
            switch, cpu = self._switches[name], getattr(loaded.cpu, name)
            if (switch.inputs, switch.outputs) != (cpu.inputs, cpu.outputs):
                self._switches[name], reshaped = SwitchingEngine(cpu), True
            self._switches[name].use(cpu, on_gpu.get(name))
        self.detector, self.student = self._switches["detector"], self._switches["student"]
        self.backend = "tensorrt" if on_gpu else "onnxruntime"
        self.precision, self.bundle = loaded.cpu.precision, loaded.cpu.bundle
        self.has_engines, self.student_source = loaded.cpu.has_engines, loaded.cpu.student_source
        self.fallback = self._bundle_fault or (loaded.gpu.failure if loaded.gpu else loaded.fallback)
        return reshaped

    def close(self) -> None:
        self._stopping.set()
        self._end_process()  # Which also ends a wait for it to load.
        self._thread.join()

    def _watch(self) -> None:
        retry_s, due_s = FIRST_RETRY_S, 0.0
        while not self._stopping.is_set():
            if self._load_new_bundle():
                retry_s, due_s = FIRST_RETRY_S, 0.0
            if (gpu := self._loaded.gpu) and gpu.failure:
                self._give_up_gpu(gpu.failure)
                due_s = time.monotonic() + retry_s
            if self._loaded.fallback and time.monotonic() >= due_s:
                self._try_gpu()
                due_s, retry_s = time.monotonic() + retry_s, min(2 * retry_s, LAST_RETRY_S)
            self._stopping.wait(POLL_S)
        self._end_process()

    def _load_new_bundle(self) -> bool:
        """`cotside build` puts a bundle in place whole, and only when it has passed its gate."""
        stamp = _manifest_stamp(self._folder)
        if stamp in (None, self._stamp):
            return False
        self._stamp = stamp
        try:
            cpu = _load_for_speed(self._folder)
        except (CotsideError, OSError) as error:
            self._refuse_bundle(error)
            return False
        self._loaded, self._bundle_fault = _on_the_cpu(cpu), None
        self._end_process()
        log.info("now using the bundle %s", cpu.bundle)
        return True

    def _refuse_bundle(self, error: Exception) -> None:
        self._bundle_fault = str(error)
        log.warning("warning: carrying on without the new bundle: %s", error)

    def _try_gpu(self) -> None:
        cpu = self._loaded.cpu
        try:
            self._process = process = GpuProcess(self._folder if cpu.bundle else None)
        except OSError as error:
            self._give_up_gpu(f"no process can be started for the GPU ({error.strerror}); check free memory")
            return
        if not self._stopping.is_set():
            process.load()
        if self._stopping.is_set():
            return
        if process.failure:
            self._give_up_gpu(process.failure)
        elif _manifest_stamp(self._folder) == self._stamp:  # Otherwise its engines may be of a newer bundle.
            self._loaded = _Loaded(cpu, process)
            log.info("now running on the GPU")
        else:
            self._end_process()

    def _give_up_gpu(self, reason: str) -> None:
        if reason != self._loaded.fallback:
            warn_of_fallback(reason)
        self._loaded = replace(self._loaded, gpu=None, fallback=reason)
        self._end_process()

    def _end_process(self) -> None:
        if self._process:
            self._process.close()


def _load_for_speed(folder: Path | None) -> Models:
    """A second thread shortens the detector's pass for a little more CPU. The student gains nothing from one."""
    return load_graphs(folder, detector_threads=min(2, hardware.usable_cores()))


def _on_the_cpu(cpu: Models) -> _Loaded:
    return _Loaded(cpu, fallback=LOADING if cpu.has_engines or hardware.nvidia_gpu() else None)


def _manifest_stamp(folder: Path) -> tuple[int, int] | None:
    """It changes whenever the bundle is written, even with the same content, as when a corrupt one is repaired."""
    try:
        status = (folder / MANIFEST).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
