"""What it takes to be let in by a broker: TLS and a password."""

from __future__ import annotations

import logging
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from cotside.errors import InputError
from cotside.files.text import read_text, require_file
from cotside.settings import Settings
from cotside.settings.address import Broker, is_loopback

log = logging.getLogger(__name__)


def read_password(path: Path) -> str:
    return read_text(path, limit_mb=1).rstrip("\n")


def _credential(name: str) -> Path | None:
    """A file that systemd has handed over with LoadCredential."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    path = Path(folder or "", name)
    return path if folder and path.is_file() and path.read_bytes().strip() else None


@dataclass(frozen=True)
class Login:
    broker: Broker
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    try_mqtt5: bool = True

    @classmethod
    def of(cls, settings: Settings) -> Login:
        broker = Broker.parse(settings.require("broker"))
        password_file = settings.password_file or _credential("password")
        if password_file and not settings.username:
            raise InputError("a password is set but no username; set username too")
        if not broker.tls and (settings.ca_file or settings.cert_file):
            raise InputError("certificates are set, but the broker URL is not TLS; begin it with mqtts://")
        if not broker.tls and not is_loopback(broker.host):
            log.warning(
                "warning: %s is plain MQTT, so the network can read vital signs and passwords; use mqtts://", broker
            )
        return cls(
            broker,
            settings.username,
            read_password(password_file) if password_file else None,
            _tls(settings) if broker.tls else None,
        )


def _tls(settings: Settings) -> ssl.SSLContext:
    """The broker's certificate and name are always verified."""
    key_file = settings.key_file or _credential("key")
    for path in filter(None, (settings.ca_file, settings.cert_file, key_file)):
        require_file(path)
    if key_file and not settings.cert_file:
        raise InputError("a key is set but no certificate; set cert_file too")
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except ssl.SSLError as error:
        raise InputError(f"{settings.ca_file} holds no certificate; give the authority's certificate as PEM") from error
    if settings.cert_file:
        try:
            # An empty one stops OpenSSL from prompting.
            context.load_cert_chain(settings.cert_file, key_file, password="")
        except ssl.SSLError as error:
            raise InputError(
                f"{settings.cert_file} and its key cannot be loaded; give a matching PEM pair with no passphrase"
            ) from error
    return context
