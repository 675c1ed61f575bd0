"""Staying connected to the broker, for ever."""

from __future__ import annotations

import logging
import random
import threading
from collections.abc import Callable

from cotside.errors import CotsideError
from cotside.publish.connection import Connection
from cotside.publish.login import Login

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 0.25, 3.0


class Link:
    """`greet` is called with each new connection, on the link's own thread."""

    def __init__(
        self,
        login: Login,
        greet: Callable[[Connection], None],
        client_id: str = "",
        will: tuple[str, str] | None = None,
    ) -> None:
        self._login, self._greet, self._client_id, self._will = login, greet, client_id, will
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
                connection = Connection.open(self._login, self._client_id, self._will)
            except CotsideError as error:
                if str(error) != str(self.failure):
                    log.warning("warning: %s (still trying)", error)
                self.failure = error
                self.tried.set()
                delay_s = min(2 * delay_s, LONGEST_RETRY_S)
            else:
                if self._stopping.is_set():
                    connection.close()
                    return
                log.info(
                    "connected to %s with MQTT %s", self._login.broker, "5" if connection.version == 5 else "3.1.1"
                )
                self._connection, self.failure, delay_s = connection, None, FIRST_RETRY_S
                self._greet(connection)
                self.tried.set()
                connection.closed.wait()
                if not self._stopping.is_set():
                    log.warning("warning: lost the connection to %s", self._login.broker)
            self._stopping.wait(delay_s * random.uniform(0.7, 1.0))  # So that a ward's boxes do not all knock at once.
