"""The demo: phantom patients, the real service, a broker, a subscriber and the ward page."""

from __future__ import annotations

import argparse
import json
import logging
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from paho.mqtt.client import MQTTMessage
from rich.console import Console
from rich.text import Text

from cotside.commands.run import on_stop_signal, serve
from cotside.publish.connection import Connection
from cotside.publish.login import Login
from cotside.service import Service
from cotside.settings import load_settings
from cotside_calibration.evaluation.references import true_rate
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.physiology import Fall
from cotside_calibration.phantom.video import Phantom
from cotside_ward.server import WardServer
from cotside_ward.store import Store

log = logging.getLogger(__name__)

BARS = "▁▂▃▄▅▆▇█"
RATES = ((140, 45), (152, 52), (128, 38), (164, 58), (135, 41), (146, 48), (122, 35), (158, 55))
BRADYCARDIA = Fall(at_s=11, to_bpm=74, for_s=25)


def patient(bed: int, beds: int, seed: int, seconds: float) -> Phantom:
    hr_bpm, rr_bpm = RATES[bed - 1]
    clip = Clip(
        seed + bed - 1, seconds, hr_bpm=hr_bpm, rr_bpm=rr_bpm, variability=0.015, fall=BRADYCARDIA if bed == 2 else None
    )
    # One process plays every camera and every box, so a ward gets smaller cameras.
    return Phantom(clip if beds == 1 else replace(clip, width=224, height=168, fps=15, noise=1.0))


class Screen:
    """Prints each message from `vitals` beside the truth, which only the phantom knows."""

    def __init__(self, phantoms: dict[str, Phantom]) -> None:
        self._phantoms, self._console = phantoms, Console(highlight=False, soft_wrap=True)
        self._held: dict[str, Text] = {}
        self._running = set(phantoms)
        self.finished = threading.Event()
        self._console.print(" t_s  status       hr_bpm  true_bpm  confidence  rr_bpm  bed  pulse", style="bold")

    def receive(self, message: MQTTMessage) -> None:
        _, _, bed, topic = message.topic.split("/")
        if bed not in self._phantoms or message.retain:
            return
        if (line := self._held.pop(bed, None)) is not None:
            if topic == "waveform" and self._console.encoding.startswith("utf"):
                samples = json.loads(message.payload)["samples"][::2]
                line.append("".join(BARS[max(0, min(7, int(4 + 3 * value)))] for value in samples), "cyan")
            self._console.print(line)
        if topic == "vitals":
            self._reading(bed, json.loads(message.payload))
        elif topic == "alarms":
            for alarm in json.loads(message.payload)["active"]:
                self._console.print(Text(f"alarm at bed {bed}: {alarm['kind']}", "bold red"))
        elif topic == "status" and message.payload != b"online":
            self._running.discard(bed)
            if not self._running:
                self.finished.set()

    def _reading(self, bed: str, reading: dict[str, Any]) -> None:
        hr, rr = ("-" if reading[key] is None else f"{reading[key]:.1f}" for key in ("hr_bpm", "rr_bpm"))
        true_bpm = true_rate(self._phantoms[bed].physiology.hr_bpm, reading["t_s"])
        line = Text(f"{reading['t_s']:4.0f}  {reading['status']:<11}", "dim" if hr == "-" else "")
        line.append(f"{hr:>8}", "bold green")
        line.append(f"{true_bpm:10.1f}{reading['hr_confidence']:12.2f}{rr:>8}{bed:>5}  ")
        if hr == "-":
            self._console.print(line)
        else:
            self._held[bed] = line  # Its waveform is next.


def demo(args: argparse.Namespace) -> None:
    logging.getLogger("cotside.publish.link").setLevel(logging.WARNING)
    with ExitStack() as cleanup:
        embedded = args.broker is None
        if embedded:
            from cotside_calibration.loopback import loopback_broker

            args.broker = cleanup.enter_context(loopback_broker())
        state_dir = cleanup.enter_context(tempfile.TemporaryDirectory())
        phantoms = {str(bed): patient(bed, args.beds, args.seed, args.seconds) for bed in range(1, args.beds + 1)}
        # The box's own variables are left out: a demo must not publish as a real bed.
        flags = vars(args) | {"ward": "demo", "age": "neonate", "state_dir": state_dir}
        boxes = [load_settings(flags | {"bed": bed}, environment={}) for bed in phantoms]
        login = replace(Login.of(boxes[0]), try_mqtt5=not embedded)  # amqtt meets MQTT 5 with a long silence.
        subscriber = cleanup.enter_context(closing(Connection.open(login)))
        store = cleanup.enter_context(closing(Store(Path(state_dir, "ward.sqlite"), keep_days=1)))
        # It leaves no session on a real broker, which would queue messages for a store that has gone.
        page = cleanup.enter_context(closing(WardServer(login, "demo", port=args.port, store=store, resume=False)))
        log.info("simulated patients are publishing to %s under cotside/demo/", login.broker)
        print(f"The ward page is at {page.url}", flush=True)

        services = [Service(box, partial(phantoms.__getitem__, bed)) for box, bed in zip(boxes, phantoms, strict=True)]
        screen = Screen(phantoms)
        subscriber.subscribe(
            [f"cotside/demo/+/{topic}" for topic in ("vitals", "waveform", "alarms", "status")], screen.receive
        )

        def stop() -> None:
            for service in services:
                service.stopping.set()

        on_stop_signal(stop)
        with ThreadPoolExecutor(len(services)) as pool:
            list(pool.map(serve, services, boxes, [login] * len(boxes)))
        screen.finished.wait(2.0)
