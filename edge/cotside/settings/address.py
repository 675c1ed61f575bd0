"""Where readings go: the broker's URL, and a bed's place among the topics."""

from __future__ import annotations

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

from cotside.errors import InputError

PORTS = {"mqtt": 1883, "mqtts": 8883}
MAX_NAME = 64
RETAINED_TOPICS = ("status", "alarms")  # State, which the broker keeps for subscribers that come later.


def check_name(name: str) -> str:
    """A ward's or a bed's name, which must stay one level of a topic."""
    if not name or len(name) > MAX_NAME:
        raise InputError(f"a name must have 1 to {MAX_NAME} characters")
    for letter in name:
        if letter in "/+#" or not letter.isprintable():
            raise InputError(
                f"{name!r} contains {letter!r}, which MQTT does not allow in a topic level; "
                "choose a name without / + or #"
            )
    return name


def topic_prefix(ward: str, bed: str) -> str:
    return f"cotside/{check_name(ward)}/{check_name(bed)}/"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool

    @classmethod
    def parse(cls, url: str) -> Broker:
        # No message repeats the URL, in case it holds a password.
        if "@" in url:
            raise InputError(
                "the URL must not hold a login, which others on the box could see; set username and password_file"
            )
        try:
            parts = urlsplit(url)
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
        except ValueError:
            host, port = "", None
        if not host or " " in host or parts.scheme not in PORTS or parts.path.strip("/") or parts.query or port == 0:
            raise InputError("the URL is malformed; write it as mqtt://host:port or mqtts://host:port")
        return cls(host, port or PORTS[parts.scheme], parts.scheme == "mqtts")

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"
