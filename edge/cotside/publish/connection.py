"""One connection to the broker, from its handshake to its end.

It is never reused. After a reconnection paho would send everything unacknowledged again, and an old
heart rate would arrive as a live one.
"""

from __future__ import annotations

import socket
import ssl
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from cotside.errors import CotsideError
from cotside.publish.login import Login
from cotside.settings.address import RETAINED_TOPICS

TIMEOUT_S = 4.0
KEEPALIVE_S = 10  # The broker announces `offline` after one and a half times this of silence.
MAX_UNACKNOWLEDGED = 200  # Sent or waiting to be. Any more are turned away, so that memory is bounded.
MAX_IN_FLIGHT = 10  # Of those, how many are sent at a time. HiveMQ's Receive Maximum is 10, and mosquitto's 20.
SESSION_S = 7 * 86400  # How long the broker keeps messages for a subscriber with a session.
SESSION_IN_FLIGHT = (
    65535  # The most that MQTT allows, so that a stall of the subscriber does not fill the broker's queue.
)


class UnreachableError(CotsideError):
    """The broker did not answer."""


class RefusedError(CotsideError):
    """The broker answered, and the login or a certificate was not good enough."""


class _ProtocolError(UnreachableError):
    """It may do better with the older protocol."""


@dataclass(frozen=True)
class Receipt:
    connection: Connection
    info: mqtt.MQTTMessageInfo

    @property
    def answered(self) -> bool:
        return self.info.rc == mqtt.MQTT_ERR_SUCCESS and self.info.is_published()

    @property
    def accepted(self) -> bool:
        return self.answered and self.info.mid not in self.connection.refused

    def wait(self, timeout_s: float) -> Receipt:
        deadline_s = time.monotonic() + timeout_s
        while not (self.answered or self.connection.closed.wait(0.02) or time.monotonic() > deadline_s):
            pass
        return self


@dataclass(frozen=True)
class Session:
    """Makes the broker keep a subscriber's messages while it is away, each until it calls `acknowledge`."""

    receive: Callable[[Connection, mqtt.MQTTMessage], None]


class Connection:
    """Make one with `open`."""

    def __init__(
        self, login: Login, client_id: str, will: tuple[str, str] | None, session: Session | None,
        version: int, max_in_flight: int,
    ) -> None:  # fmt: skip
        self.version, self.max_in_flight = version, max_in_flight
        self.closed = threading.Event()
        self.refused: set[int] = set()  # Messages that the broker's access rules turned down. Only MQTT 5 says so.
        self.heard_s = time.monotonic()  # All that the broker sent before this time has arrived; see `ping`.
        self._login, self._session, self._greeted = login, session, threading.Event()
        self._pings_s: deque[float] = deque()
        self._verdict: ReasonCode | None = None
        self.receive_maximum = max_in_flight
        self._network_thread: threading.Thread | None = None
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if version == 5 else session is None,
            protocol=mqtt.MQTTv5 if version == 5 else mqtt.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=session is not None,
        )
        client.connect_timeout = TIMEOUT_S
        client.max_inflight_messages_set(max_in_flight)
        client.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish, client.on_unsubscribe = self._on_publish, self._on_ping_answer
        if session:  # What the broker has kept comes right behind its greeting.
            client.on_message = lambda _client, _data, message: session.receive(self, message)
        if login.username:
            client.username_pw_set(login.username, login.password)
        if login.tls:
            client.tls_set_context(login.tls)
        if will:
            client.will_set(*will, qos=1, retain=True)
        self._connect()

    @classmethod
    def open(
        cls, login: Login, client_id: str = "", will: tuple[str, str] | None = None, session: Session | None = None
    ) -> Connection:
        """With MQTT 5, or with 3.1.1 where the broker will not have that."""
        if login.try_mqtt5:
            with suppress(_ProtocolError):
                connection = cls(login, client_id, will, session, 5, MAX_IN_FLIGHT)
                if connection.receive_maximum >= MAX_IN_FLIGHT:
                    return connection
                # Paho ignores the broker's Receive Maximum, and takes a limit only before it connects.
                connection.close()
                return cls(login, client_id, will, session, 5, connection.receive_maximum)
        return cls(login, client_id, will, session, 3, MAX_IN_FLIGHT)

    def publish(
        self, topic: str, payload: str, qos: int, retain: bool = False, expires_s: int | None = None
    ) -> Receipt:
        """Returns at once."""
        properties = None
        if expires_s and self.version == 5:
            properties = Properties(PacketTypes.PUBLISH)
            properties.MessageExpiryInterval = expires_s
        return Receipt(self, self._client.publish(topic, payload, qos, retain, properties))

    def subscribe(self, topics: list[str], receive: Callable[[mqtt.MQTTMessage], None]) -> None:
        """For a connection with no session. Only retained state is acknowledged, as nothing else is worth a queue."""
        self._client.on_message = lambda _client, _data, message: receive(message)
        self.subscribe_with({topic: int(topic.rpartition("/")[2] in RETAINED_TOPICS) for topic in topics})

    def subscribe_with(self, qos_of_topics: dict[str, int]) -> None:
        self._client.subscribe(list(qos_of_topics.items()))

    def acknowledge(self, message: mqtt.MQTTMessage) -> None:
        if not self.closed.is_set():
            self._client.ack(message.mid, message.qos)

    def ping(self) -> None:
        """A subscriber may have no right to publish, but any client is answered when it unsubscribes."""
        self._pings_s.append(time.monotonic())
        self._client.unsubscribe("cotside/ping")

    def close(self) -> None:
        """Say goodbye, so that the broker drops the last will."""
        self._client.disconnect()
        if not self.closed.wait(1.0):
            self.abort()

    def abort(self) -> None:
        """Cut the line, and throw away whatever is still waiting in the socket."""
        line = self._client.socket()
        if isinstance(line, socket.socket):
            with suppress(OSError):
                line.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                socket.socket.shutdown(line, socket.SHUT_RDWR)
        self._on_disconnect()

    def _connect(self) -> None:
        broker = self._login.broker
        options: dict[str, Any] = {}
        if self._session and self.version == 5:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_S, SESSION_IN_FLIGHT
            options = {"clean_start": False, "properties": properties}
        try:
            self._client.connect(broker.host, broker.port, KEEPALIVE_S, **options)
        except ssl.SSLCertVerificationError as error:
            remedy = (
                "use the host name that is on it"
                if "mismatch" in error.verify_message
                else "check ca_file and the box's clock"
            )
            raise RefusedError(
                f"the certificate of {broker} is not trusted ({error.verify_message.rstrip('.')}); {remedy}"
            ) from None
        except (ssl.SSLEOFError, ConnectionResetError):
            raise UnreachableError(
                f"{broker} hung up; check that this port speaks {'TLS' if broker.tls else 'MQTT'}"
            ) from None
        except ssl.SSLError as error:
            raise RefusedError(
                f"TLS with {broker} failed ({error.reason}); check the port, and cert_file and key_file"
            ) from None
        except OSError as error:
            raise UnreachableError(
                f"cannot reach {broker} ({error.strerror or error}); check its address and the network"
            ) from None
        threading.Thread(target=self._serve, name="mqtt", daemon=True).start()
        answered = self._greeted.wait(TIMEOUT_S)
        if self._verdict is not None and not self._verdict.is_failure:
            return
        self.abort()
        if not answered:
            raise _ProtocolError(f"{broker} does not answer; check that it is an MQTT broker")
        if self._verdict is None:
            hint = "it may want a client certificate (cert_file)" if broker.tls else "it may want mqtts://"
            raise _ProtocolError(f"{broker} hung up without answering; {hint}")
        if self._verdict == "Unsupported protocol version":
            raise _ProtocolError(f"{broker} speaks neither MQTT 5 nor 3.1.1")
        raise RefusedError(f"{broker} refused the login ({self._verdict}); check the username and password")

    def _serve(self) -> None:
        """Paho's network thread, watched so that it cannot die unnoticed."""
        try:
            self._client.loop_start()
            self._greeted.wait()
            if self._network_thread:
                self._network_thread.join()
        finally:
            self._on_disconnect()
            # Paho closes its wake-up sockets only when it is collected, which these references would delay.
            for event in ("connect", "disconnect", "publish", "message", "unsubscribe"):
                setattr(self._client, f"on_{event}", None)

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._verdict, self._network_thread = reason, threading.current_thread()
        self.receive_maximum = getattr(properties, "ReceiveMaximum", self.max_in_flight)
        self._greeted.set()

    def _on_disconnect(self, *_details: Any) -> None:
        self.closed.set()
        self._greeted.set()

    def _on_ping_answer(self, *_details: Any) -> None:
        self.heard_s = self._pings_s.popleft()

    def _on_publish(self, _client: Any, _data: Any, mid: int, reason: ReasonCode, _properties: Any) -> None:
        (self.refused.add if reason.is_failure else self.refused.discard)(mid)
