"""Staying connected to the broker, for ever."""

from __future__ import annotations

import logging
import random
import threading
from collections.abc import Callable

from cotside.errors import CotsideError
from cotside.publish.connection import Connection
from cotside.settings.address import Broker

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 3.0


class Link:
    """`connect` makes each connection, and may wait until the event that it is given is set. `greet` is called next.

    Both run on the link's own thread.
    """

    def __init__(
        self,
        broker: Broker,
        connect: Callable[[threading.Event], Connection],
        greet: Callable[[Connection], None],
        longest_retry_s: float = LONGEST_RETRY_S,
    ) -> None:
        self._broker, self._connect, self._greet, self._longest_retry_s = broker, connect, greet, longest_retry_s
        self._connection: Connection | None = None
        self._stopping = threading.Event()
        self.tried = threading.Event()
        self.failure: CotsideError | None = None  # Why the last attempt failed, until one succeeds.
        threading.Thread(target=self._run, name="link", daemon=True).start()

    @property
    def connection(self) -> Connection | None:
        connection = self._connection
        return None if connection is None or connection.closed.is_set() else connection

    def close(self) -> None:
        self._stopping.set()
        if connection := self.connection:
            connection.close()

    def _run(self) -> None:
        delay_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            try:
                connection = self._connect(self._stopping)
            except CotsideError as error:
                if self._stopping.is_set():
                    return
                if str(error) != str(self.failure):
                    log.warning("warning: %s (still trying)", error)
                self.failure = error
                self.tried.set()
                delay_s = min(2 * delay_s, self._longest_retry_s)
            else:
                if self._stopping.is_set():
                    connection.close()
                    return
                log.info("connected to %s with MQTT %s", self._broker, "5" if connection.version == 5 else "3.1.1")
                self._connection, self.failure, delay_s = connection, None, FIRST_RETRY_S
                self._greet(connection)
                self.tried.set()
                connection.closed.wait()
                if not self._stopping.is_set():
                    log.warning("warning: lost the connection to %s", self._broker)
            self._stopping.wait(delay_s * random.uniform(0.7, 1.0))  # So that a ward's boxes do not all knock at once.
