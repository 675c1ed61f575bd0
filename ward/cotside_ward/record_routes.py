"""The web routes of a bed's record. Each takes `ward` and `bed`, and `closed_s` for an earlier patient's."""

from __future__ import annotations

import asyncio
import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from aiohttp import web

from cotside.settings.address import check_name
from cotside_ward.board import Board
from cotside_ward.records import Record, connect
from cotside_ward.store import BedName, Store

HOURS = ("1", "6", "24")
WRITE_TIMEOUT_S = 10


class RecordRoutes:
    def __init__(self, store: Store, board: Board) -> None:
        self._store, self._board = store, board

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/record", self._summary),
            web.get("/{table:readings|events}.csv", self._export),
            web.post("/record/close", self._close),
        ]

    async def _summary(self, request: web.Request) -> web.Response:
        if (hours := request.query.get("hours", HOURS[-1])) not in HOURS:
            raise web.HTTPBadRequest(text=f"hours must be one of {', '.join(HOURS)}")
        with self._record(request) as record:
            return web.json_response(await asyncio.to_thread(record.summary, int(hours), time.time()))

    async def _export(self, request: web.Request) -> web.StreamResponse:
        table = request.match_info["table"]
        file_name = re.sub(r"[^A-Za-z0-9]+", "-", "cotside {} {} ".format(*_bed_name(request)) + table)
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/csv; charset=utf-8",
                "Content-Disposition": f'attachment; filename="{file_name}.csv"',
            }
        )
        with self._record(request) as record, suppress(ConnectionError):
            chunks = record.readings_csv() if table == "readings" else record.events_csv()
            await response.prepare(request)
            while chunk := await asyncio.to_thread(next, chunks, b""):
                await asyncio.wait_for(response.write(chunk), WRITE_TIMEOUT_S)
        return response

    async def _close(self, request: web.Request) -> web.Response:
        # A browser sends this type for another site only after asking leave, which this server never gives.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send Content-Type: application/json")
        name, now_s = _bed_name(request), time.time()

        def close() -> None:
            with self._store.transaction():
                self._store.close_record(name, now_s)

        with _as_http_errors():
            await asyncio.to_thread(close)
        self._board.begin_record(name, time.monotonic())
        return web.json_response({})

    @contextmanager
    def _record(self, request: web.Request) -> Iterator[Record]:
        with _as_http_errors(), closing(connect(self._store.path)) as database:
            closed_s = request.query.get("closed_s")
            yield Record(database, _bed_name(request), float(closed_s) if closed_s else None)


def _bed_name(request: web.Request) -> BedName:
    with _as_http_errors():
        return check_name(request.query.get("ward", "")), check_name(request.query.get("bed", ""))


@contextmanager
def _as_http_errors() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"Check ward, bed and closed_s: {error}") from None
    except LookupError as error:
        raise web.HTTPNotFound(text=str(error)) from None
    except sqlite3.Error as error:
        raise web.HTTPServiceUnavailable(text=f"The store cannot be used: {error}") from None
