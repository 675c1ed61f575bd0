"""Getting every reading to the broker: live if it can, or else later, on `history`."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from dataclasses import dataclass

from cotside.publish.connection import Receipt
from cotside.publish.link import Link
from cotside.publish.spool import Key, Spool

log = logging.getLogger(__name__)

SPOOL_AFTER_S = 0.4  # Unacknowledged for this long, a reading is written down, in case the process is killed.
STALLED_AFTER_S = 2.5  # And for this long, the line is cut, before the reading could arrive stale.
EXPIRES_S = 2  # What is left of the five seconds, for a broker that holds it for an absent subscriber.
BATCH = 50  # Replayed at a time: few enough that a live reading behind them is not held up.
REFUSED_PAUSE_S = 30.0
TICK_S = 0.05


@dataclass
class _Sent:
    payload: str
    at_s: float
    receipt: Receipt | None
    key: Key | None = None


class Outbox:
    """`send` never waits. The spool is touched only on the outbox's own thread."""

    def __init__(self, link: Link, spool: Spool, prefix: str) -> None:
        self._link, self.spool, self._prefix = link, spool, prefix
        self._new: deque[_Sent] = deque(maxlen=3600)
        self._waiting: list[_Sent] = []
        self._replayed: list[tuple[Key, Receipt]] = []
        self._replayed_at_s = self._paused_until_s = 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="outbox", daemon=True)
        self._thread.start()

    def send(self, payload: str, fresh: bool = True) -> None:
        connection = self._link.connection if fresh else None
        receipt = (
            connection.publish(self._prefix + "vitals", payload, qos=1, expires_s=EXPIRES_S) if connection else None
        )
        self._new.append(_Sent(payload, time.monotonic(), receipt))

    def close(self) -> None:
        """Returns once each reading is acknowledged or spooled."""
        self._stopping.set()
        self._thread.join(5.0)

    def _run(self) -> None:
        while not (self._stopping.is_set() and not self._new and all(sent.key for sent in self._waiting)):
            time.sleep(TICK_S)
            while self._new:
                self._waiting.append(self._new.popleft())
            self._waiting = [sent for sent in self._waiting if not self._settle(sent)]
            self._replay()
        self.spool.close()

    def _settle(self, sent: _Sent) -> bool:
        receipt, age_s = sent.receipt, time.monotonic() - sent.at_s
        answered = receipt is not None and receipt.answered
        if answered and receipt is not None and receipt.accepted:
            self.spool.remove([sent.key] if sent.key else [])
            return True
        if answered:
            self._refused()
        elif receipt is not None and age_s > STALLED_AFTER_S:
            receipt.connection.abort()
        over = receipt is None or answered or receipt.connection.closed.is_set()
        if sent.key is None and (over or age_s > SPOOL_AFTER_S):
            sent.key = self.spool.add(sent.payload)
        return over

    def _replay(self) -> None:
        now_s = time.monotonic()
        if self._replayed:
            line = self._replayed[0][1].connection
            if not (line.closed.is_set() or all(receipt.answered for _, receipt in self._replayed)):
                if now_s - self._replayed_at_s > 4 * STALLED_AFTER_S:
                    line.abort()
                return
            self.spool.remove([key for key, receipt in self._replayed if receipt.accepted])
            if any(receipt.answered and not receipt.accepted for _, receipt in self._replayed):
                self._refused()
            self._replayed = []
        connection = self._link.connection
        if (
            connection
            and not self._waiting
            and now_s > self._paused_until_s
            and not self._stopping.is_set()
            and (len(self.spool) or self.spool.fault)
        ):
            topic, self._replayed_at_s = self._prefix + "history", now_s
            self._replayed = [
                (key, connection.publish(topic, payload, qos=1)) for key, payload in self.spool.oldest(BATCH)
            ]

    def _refused(self) -> None:
        if time.monotonic() > self._paused_until_s:
            log.warning(
                "warning: the broker does not let this login publish under %s; check its ACL (readings are spooled)",
                self._prefix,
            )
            self._paused_until_s = time.monotonic() + REFUSED_PAUSE_S
