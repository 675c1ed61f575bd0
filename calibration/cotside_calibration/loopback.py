"""A broker for the demo, on a free loopback port."""

from __future__ import annotations

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from amqtt.broker import Broker


@contextmanager
def loopback_broker() -> Iterator[str]:
    """Yields its URL. It is amqtt, which pip can install; a ward should use mosquitto or the like."""
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    started: Future[None] = Future()
    done = threading.Event()

    async def serve() -> None:
        try:
            broker = Broker(config)
            await broker.start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(None)
        while not done.is_set():
            await asyncio.sleep(0.1)
        await broker.shutdown()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="broker", daemon=True)
    thread.start()
    started.result()
    try:
        yield f"mqtt://127.0.0.1:{port}"
    finally:
        done.set()
        thread.join(3.0)
