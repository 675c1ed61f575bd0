"""The thread that owns the engines and drives the monitor."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from cotside.engines.bundle import Models
from cotside.monitor import Monitor
from cotside.reading import Reading
from cotside.realtime.budgets import BudgetKeeper
from cotside.realtime.capture import Capture
from cotside.settings import Settings


def make_monitor(settings: Settings, models: Models | None = None) -> Monitor:
    return Monitor(
        method=settings.method,
        bundle=models or settings.bundle_folder(),
        roi=settings.roi,
        confidence=settings.confidence,
    )


class Worker:
    """`results` gets each reading with the time that its last frame arrived, and then None."""

    def __init__(self, settings: Settings, load: Callable[[], Models], capture: Capture, keeper: BudgetKeeper) -> None:
        self._settings, self._load, self._capture, self._keeper = settings, load, capture, keeper
        self.results: queue.Queue[tuple[Reading, float] | None] = queue.Queue(maxsize=64)
        self.ready, self._stopping = threading.Event(), threading.Event()
        self.alive_s = time.monotonic()
        self.error: BaseException | None = None
        self.models: Models | None = None
        self._thread = threading.Thread(target=self._run, name="monitor", daemon=True)
        self._thread.start()

    def about(self) -> dict[str, Any]:
        return {
            name: getattr(self.models, name, None)
            for name in ("backend", "precision", "bundle", "fallback", "gpu_memory_mb")
        }

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(2.0)

    def _run(self) -> None:
        try:
            self.models = self._load()
            try:
                self._loop(make_monitor(self._settings, self.models))
            finally:
                self.models.close()
        except BaseException as error:
            self.error = error
        finally:
            self.ready.set()
            self.results.put(None)

    def _loop(self, monitor: Monitor) -> None:
        monitor._pacing = self._keeper
        monitor._start_s = 0.0  # Even if the first frame is dropped, time counts from it.
        self.ready.set()
        while not self._stopping.is_set():
            finished = self._capture.finished
            captured = self._capture.take(timeout_s=0.25)
            self.alive_s = time.monotonic()
            if captured is not None:
                for reading in monitor.push(captured.frame):
                    self.results.put((reading, captured.arrived_s))
                self._keeper.frame_done(captured.frame.t_s, self.alive_s - captured.arrived_s)
            elif finished:
                for reading in monitor.finish():
                    self.results.put((reading, self._capture.last_frame_s))
                return
