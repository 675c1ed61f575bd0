"""`cotside run`."""

from __future__ import annotations

import argparse
import logging
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING

from cotside.commands.options import add_box_options

if TYPE_CHECKING:
    from cotside.publish.login import Login
    from cotside.service import Service
    from cotside.settings import Settings

log = logging.getLogger(__name__)

CLAIM_WITHIN_S = 4.0  # Long enough for the slowest way of finding a bed free.


def configure(parser: argparse.ArgumentParser) -> None:
    """The bedside service: read a camera, and publish vital signs over MQTT."""
    add_box_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside.publish.login import Login
    from cotside.service import Service
    from cotside.settings import config_path, exposed_password, load_settings
    from cotside.stay.stay import UNSET_AGE

    settings = load_settings(vars(args))
    if warning := exposed_password(config_path(vars(args))):
        log.warning("warning: %s", warning)
    for name in ("source", "ward", "bed"):
        settings.require(name)
    login = Login.of(settings)
    service = Service(settings, settings.open_source, wait_for_camera=True)
    if settings.given_age is None:
        log.warning("warning: %s", UNSET_AGE)
    on_stop_signal(service.stopping.set)
    serve(service, settings, login)


def on_stop_signal(stop: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())


def serve(service: Service, settings: Settings, login: Login) -> None:
    """Run the service against the broker, and leave the right `status` behind."""
    from cotside.publish.publisher import Publisher

    publisher, clean = Publisher(settings, login), False
    try:
        if not service.capture.live:  # A recording can wait, so that its first readings go out live too.
            publisher.link.tried.wait(CLAIM_WITHIN_S)
        service.run(publisher)
        clean = True
    finally:
        publisher.close(clean)
    if publisher.refusal is not None and not service.stopping.is_set():
        raise publisher.refusal
