"""Verified TLS to an `rtsps://` camera.

FFmpeg cannot check a fingerprint, and a check on one connection proves nothing about the next. So the connection that
was verified is the one that carries the stream, and FFmpeg speaks plain RTSP to it over loopback.
"""

from __future__ import annotations

import hashlib
import select
import socket
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import SplitResult

from cotside.cameras.frame import CameraLostError
from cotside.errors import InputError
from cotside.files.text import require_file

RTSPS_PORT = 322
CHUNK_BYTES = 1 << 16  # More than a TLS record, so that nothing is left decrypted where `select` cannot see it.
POLL_S = 0.2


@dataclass(frozen=True)
class Trust:
    """An authority vouches for the host's name and the dates too. A fingerprint (SHA-256, in hex) stands alone."""

    ca_file: Path | None = None
    fingerprint: str | None = None

    def connect(self, host: str, port: int, timeout_s: float) -> ssl.SSLSocket:
        context, name = self._context(), f"the camera at rtsps://{host}:{port}"
        try:
            with socket.create_connection((host, port), timeout_s) as plain:
                line = context.wrap_socket(plain, server_hostname=host)
        except ssl.SSLCertVerificationError as error:
            raise CameraLostError(
                f"the certificate of {name} is not trusted ({error.verify_message.rstrip('.')}); "
                "check camera_ca_file, the camera's host name and the box's clock"
            ) from None
        except (OSError, UnicodeError) as error:
            raise CameraLostError(f"cannot reach {name} ({error}); check its address and port") from None
        found = hashlib.sha256(line.getpeercert(binary_form=True) or b"").hexdigest()
        if self.fingerprint not in (None, found):
            line.close()
            raise CameraLostError(
                f"the certificate of {name} is not trusted (its fingerprint is {found}); check camera_fingerprint"
            )
        return line

    def _context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if self.ca_file is None and self.fingerprint:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        elif self.ca_file:
            require_file(self.ca_file)
            try:
                context.load_verify_locations(self.ca_file)
            except ssl.SSLError as error:
                raise InputError(f"{self.ca_file} holds no certificate; give the camera's authority as PEM") from error
        return context


class Tunnel:
    """Making one verifies the camera, before any password is sent. `url` then leads to it, for one client."""

    def __init__(self, camera: SplitResult, trust: Trust, timeout_s: float) -> None:
        self._camera = trust.connect(camera.hostname or "", camera.port or RTSPS_PORT, timeout_s)
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(timeout_s)
        login = "".join(camera.netloc.rpartition("@")[:2])
        self.url = camera._replace(scheme="rtsp", netloc=f"{login}127.0.0.1:{self._server.getsockname()[1]}").geturl()
        self._closing = threading.Event()
        threading.Thread(target=self._relay, name="tunnel", daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    def _relay(self) -> None:
        with suppress(OSError), self._camera as camera:
            with self._server:
                client = self._server.accept()[0]
            with client:
                while True:
                    ready = select.select([camera, client], [], [], POLL_S)[0]
                    if not ready and self._closing.is_set():
                        return
                    if camera in ready and not self._pass_from_camera(client):
                        return
                    if client in ready:
                        if not (request := client.recv(CHUNK_BYTES)):
                            return
                        camera.sendall(request)

    def _pass_from_camera(self, client: socket.socket) -> bool:
        """Returns whether the camera is still there. It never waits: the record may be TLS's own, with no data."""
        timeout_s = self._camera.gettimeout()
        self._camera.setblocking(False)
        try:
            data = self._camera.recv(CHUNK_BYTES)
        except ssl.SSLWantReadError:
            return True
        finally:
            self._camera.settimeout(timeout_s)
        client.sendall(data)
        return bool(data)
