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

TIMEOUT_S = 4.0
KEEPALIVE_S = 10  # The broker announces `offline` after one and a half times this of silence.
MAX_UNACKNOWLEDGED = 200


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


class Connection:
    def __init__(self, login: Login, client_id: str, will: tuple[str, str] | None, version: int) -> None:
        self.version = version
        self.closed = threading.Event()
        self.refused: set[int] = set()  # Messages that the broker's access rules turned down. Only MQTT 5 says so.
        self._login, self._greeted = login, threading.Event()
        self.heard_s = time.monotonic()  # When the broker last answered a `ping`.
        self._verdict: ReasonCode | None = None
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=mqtt.MQTTv5 if version == 5 else mqtt.MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = TIMEOUT_S
        client.max_inflight_messages_set(MAX_UNACKNOWLEDGED)
        client.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        client.on_connect, client.on_disconnect, client.on_publish = (
            self._on_connect,
            self._on_disconnect,
            self._on_publish,
        )
        if login.username:
            client.username_pw_set(login.username, login.password)
        if login.tls:
            client.tls_set_context(login.tls)
        if will:
            client.will_set(*will, qos=1, retain=True)

    @classmethod
    def open(cls, login: Login, client_id: str = "", will: tuple[str, str] | None = None) -> Connection:
        """With MQTT 5, or with 3.1.1 where the broker will not have that."""
        if login.try_mqtt5:
            with suppress(_ProtocolError):
                return cls(login, client_id, will, 5)._greet()
        return cls(login, client_id, will, 3)._greet()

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
        """Only retained state is acknowledged.

        Mosquitto holds 1,000 unacknowledged messages, a few seconds of a large ward, and drops any more, alarms too.
        """
        self._client.on_message = lambda _client, _data, message: receive(message)
        self._client.subscribe([(topic, int(topic.endswith(("/status", "/alarms")))) for topic in topics])

    def ping(self) -> None:
        """A subscriber may have no right to publish, but any client is answered when it unsubscribes."""
        self._client.on_unsubscribe = lambda *_: setattr(self, "heard_s", time.monotonic())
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
        self.closed.set()

    def _greet(self) -> Connection:
        broker = self._login.broker
        try:
            self._client.connect(broker.host, broker.port, KEEPALIVE_S)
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
            return self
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
            for thread in filter(None, [self._client._thread]):
                thread.join()
        finally:
            self.closed.set()
            self._greeted.set()
            # Paho closes its wake-up sockets only when it is collected, which these references would delay.
            for event in ("connect", "disconnect", "publish", "message", "unsubscribe"):
                setattr(self._client, f"on_{event}", None)

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        self._verdict = reason
        self._greeted.set()

    def _on_disconnect(self, *_details: Any) -> None:
        self.closed.set()

    def _on_publish(self, _client: Any, _data: Any, mid: int, reason: ReasonCode, _properties: Any) -> None:
        (self.refused.add if reason.is_failure else self.refused.discard)(mid)
