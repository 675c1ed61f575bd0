"""The thread that writes to the store, so that the disk never holds up the page."""

from __future__ import annotations

import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from cotside_ward.store import Store

log = logging.getLogger(__name__)

TICK_S = 0.02
BATCH = 2000  # Messages in one transaction.
MAX_WAITING = 100_000  # While the disk fails, this many writes wait in memory, and then the oldest are dropped.
RETRY_S = 5.0
PURGE_EVERY_S = 10.0

Action = Callable[[], object]


class Recorder:
    """`fault` says why nothing is being written, while that is so."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._new: deque[tuple[Action | None, Action]] = deque()
        self._unwritten: deque[Action] = deque(maxlen=MAX_WAITING)
        self._retry_at_s = self._purge_at_s = 0.0
        self.fault: str | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="store", daemon=True)
        self._thread.start()

    def add(self, write: Action | None, acknowledge: Action) -> None:
        """`acknowledge` is called once `write` is committed, and in the order of adding, as MQTT demands."""
        self._new.append((write, acknowledge))

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(5.0)

    def _run(self) -> None:
        while self._new or not self._stopping.wait(TICK_S):
            batch = [self._new.popleft() for _ in range(min(len(self._new), BATCH))]
            self._unwritten.extend(write for write, _ in batch if write)
            if (now_s := time.monotonic()) >= self._purge_at_s:
                self._unwritten.append(lambda: self._store.purge(time.time()))
                self._purge_at_s = now_s + PURGE_EVERY_S
            if self._unwritten and now_s >= self._retry_at_s:
                self._write()
            # Even after a fault: a broker that waits for these would stop sending live readings too.
            for _, acknowledge in batch:
                acknowledge()

    def _write(self) -> None:
        try:
            with self._store.transaction():
                for write in self._unwritten:
                    with suppress(ValueError):  # One bed too many.
                        write()
        except sqlite3.Error as error:
            if self.fault is None:
                log.warning(
                    "warning: the store %s cannot be written (%s); the page carries on", self._store.path, error
                )
            self.fault, self._retry_at_s = f"the store cannot be written ({error})", time.monotonic() + RETRY_S
        else:
            self._unwritten.clear()
            self.fault = None
