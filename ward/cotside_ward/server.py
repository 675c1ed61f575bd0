"""Serving the page, and streaming the board to it as server-sent events."""

from __future__ import annotations

import asyncio
import base64
import hmac
import json
import logging
import socket
import ssl
import threading
import time
from contextlib import suppress
from importlib import resources
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from cotside.errors import CotsideError, InputError
from cotside.publish.login import Login
from cotside.settings.address import is_loopback
from cotside_ward.board import Board
from cotside_ward.feed import Feed
from cotside_ward.record_routes import RecordRoutes
from cotside_ward.store import Store

log = logging.getLogger(__name__)

TICK_S, HEARTBEAT_S = 0.2, 1.0
MAX_BACKLOG = 10  # Events. A page that falls further behind is cut off, and starts afresh when it reconnects.
MAX_PAGES = 100
FILES = {
    "/": ("index.html", "text/html"),
    "/ward.css": ("ward.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("ward", "text", "sound", "record")},
}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


class WardServer:
    """Runs on threads of its own until it is closed. `page_login` is `name:password`.

    `store` keeps the records, or is the reason why none are kept. See `Feed` for `resume`.
    """

    def __init__(
        self, broker: Login, ward: str | None = None, host: str = "127.0.0.1", port: int = 0,
        page_login: str | None = None, tls: ssl.SSLContext | None = None,
        store: Store | str = "there is no store", resume: bool = True,
    ) -> None:  # fmt: skip
        if not is_loopback(host) and page_login is None:
            raise InputError(f"on {host} others could see the page, so it needs a login; give --login-file")
        try:
            self._socket = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            raise CotsideError(
                f"cannot listen on {host} port {port} ({error.strerror}); choose another --host or --port"
            ) from error
        if not is_loopback(host) and tls is None:
            log.warning("warning: without --tls-cert the network can read the page and its login")
        self.url = (
            f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}/"
        )
        self._authorization = page_login and b"Basic " + base64.b64encode(page_login.encode())
        self._ward, self._tls, self.board = ward, tls, Board()
        self._pages: set[asyncio.Queue[bytes]] = set()
        self._stopping = threading.Event()
        self._store = store if isinstance(store, Store) else None
        self._no_store = store if isinstance(store, str) else None
        self.feed = Feed(broker, ward, self.board, self._store, resume)
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="ward", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(3.0)
        self.feed.close()

    async def _serve(self) -> None:
        app = web.Application(middlewares=[self._guard])
        app.add_routes([web.get("/events", self._events), *(web.get(path, self._file) for path in FILES)])
        if self._store:
            app.add_routes(RecordRoutes(self._store, self.board).routes())
        app.on_response_prepare.append(_add_headers)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        await web.SockSite(runner, self._socket, ssl_context=self._tls).start()
        beat_s = 0.0
        while not self._stopping.is_set():
            await asyncio.sleep(TICK_S)
            now_s = time.monotonic()
            changes, beating = self.board.take_changes(now_s), now_s >= beat_s
            if beating:
                beat_s = now_s + HEARTBEAT_S
                if connection := self.feed.link.connection:
                    connection.ping()
            if changes or beating:
                self._broadcast(self._event(changes))
        await runner.cleanup()

    def _event(self, beds: list[dict[str, Any]], whole: bool = False) -> bytes:
        content = {
            "whole": whole, "broker": self.feed.is_live, "dropped": self.board.dropped, "beds": beds,
            "store_fault": self.feed.recorder.fault if self.feed.recorder else self._no_store,
        }  # fmt: skip
        return f"retry: 1000\ndata: {json.dumps(content, separators=(',', ':'))}\n\n".encode()

    def _broadcast(self, event: bytes) -> None:
        for page in list(self._pages):
            try:
                page.put_nowait(event)
            except asyncio.QueueFull:
                self._pages.discard(page)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._authorization:
            # Another site's name can be made to point at loopback, and its scripts could then read the page.
            if not is_loopback(request.url.host or ""):
                raise web.HTTPForbidden(text=f"Open this page as {self.url}")
        elif not hmac.compare_digest(
            request.headers.get("Authorization", "").encode(errors="replace"), self._authorization
        ):
            await asyncio.sleep(0.5)
            raise web.HTTPUnauthorized(headers={"WWW-Authenticate": 'Basic realm="cotside", charset="UTF-8"'})
        return await handler(request)

    async def _file(self, request: web.Request) -> web.Response:
        name, kind = FILES[request.path]
        content = (resources.files("cotside_ward") / "static" / name).read_bytes()
        return web.Response(body=content, content_type=kind, charset="utf-8")

    async def _events(self, request: web.Request) -> web.StreamResponse:
        if len(self._pages) >= MAX_PAGES:
            raise web.HTTPServiceUnavailable(text="Too many pages are open")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        page: asyncio.Queue[bytes] = asyncio.Queue(MAX_BACKLOG)
        page.put_nowait(self._event(self.board.everything(time.monotonic()), whole=True))
        self._pages.add(page)
        try:
            with suppress(ConnectionError, asyncio.TimeoutError):
                await response.prepare(request)
                while page in self._pages:
                    await asyncio.wait_for(response.write(await page.get()), 10)
        finally:
            self._pages.discard(page)
        return response
