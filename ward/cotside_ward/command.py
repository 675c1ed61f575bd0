"""`cotside ward`."""

from __future__ import annotations

import argparse
import logging
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from cotside.commands.options import add_broker_options, add_config, whole_number
from cotside.commands.run import on_stop_signal
from cotside.errors import InputError

if TYPE_CHECKING:
    import ssl

    from cotside.settings import Settings
    from cotside_ward.store import Store

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    """Serve a live page with a tile for each bed, and keep each bed's record."""
    add_broker_options(parser)
    add_config(parser)
    parser.add_argument("--ward", help="show only this ward (default: all)")
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on; any but loopback needs --login-file"
    )
    parser.add_argument("--port", type=whole_number(0, 65535), default=8080)
    parser.add_argument("--login-file", type=Path, metavar="FILE", help="holds name:password for the page")
    parser.add_argument("--tls-cert", type=Path, metavar="FILE", help="serve HTTPS with this PEM certificate")
    parser.add_argument("--tls-key", type=Path, metavar="FILE")
    parser.add_argument("--store", type=Path, metavar="FILE", help="the records (default: a file in the state folder)")
    parser.add_argument("--state-dir", type=Path, metavar="DIR")
    parser.add_argument(
        "--keep-days", type=whole_number(1, 366), default=7, metavar="N", help="how long records last (default: 7)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside.publish.login import Login, read_password
    from cotside.settings import load_settings
    from cotside_ward.server import WardServer

    settings, stopping = load_settings(vars(args)), threading.Event()
    page_login = read_password(args.login_file) if args.login_file else None
    if page_login is not None and ("\n" in page_login or not all(page_login.partition(":"))):
        raise InputError(f"{args.login_file} must hold one line, name:password")
    login, tls = Login.of(settings), _tls(args)
    with ExitStack() as cleanup:
        store = _open_store(args, settings, cleanup)
        server = WardServer(login, settings.ward, args.host, args.port, page_login, tls, store)
        cleanup.callback(server.close)
        on_stop_signal(stopping.set)
        print(server.url, flush=True)
        while not stopping.wait(1.0):
            pass


def _open_store(args: argparse.Namespace, settings: Settings, cleanup: ExitStack) -> Store | str:
    """A store that was asked for must open. Without the default one, the page runs and says why it keeps nothing."""
    from cotside_ward.store import Store

    path = args.store or settings.state_folder() / (f"ward-{settings.ward}.sqlite" if settings.ward else "ward.sqlite")
    try:
        return cleanup.enter_context(closing(Store(path, args.keep_days)))
    except InputError as error:
        if args.store:
            raise
        log.warning("warning: no records are kept: %s", error)
        return str(error)


def _tls(args: argparse.Namespace) -> ssl.SSLContext | None:
    import ssl

    if args.tls_cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(args.tls_cert, args.tls_key, password="")
    except OSError as error:
        raise InputError(
            f"{args.tls_cert} and its key cannot be loaded; give a matching PEM pair with no passphrase"
        ) from error
    return context
