"""The demo: a phantom patient, the real service, a broker and a subscriber."""

from __future__ import annotations

import argparse
import json
import logging
import tempfile
import threading
from contextlib import ExitStack, closing
from dataclasses import replace

from paho.mqtt.client import MQTTMessage
from rich.console import Console
from rich.text import Text

from cotside.commands.run import on_stop_signal, serve
from cotside.publish.connection import Connection
from cotside.publish.login import Login
from cotside.service import Service
from cotside.settings import load_settings
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom

BARS = "▁▂▃▄▅▆▇█"
WINDOW_S = 8.0


class Screen:
    """Prints each message from `vitals` beside the truth, which only the phantom knows."""

    def __init__(self, phantom: Phantom) -> None:
        self._phantom, self._console = phantom, Console(highlight=False, soft_wrap=True)
        self._held: Text | None = None
        self.finished = threading.Event()
        self._console.print(" t_s  status        hr_bpm  true_bpm  confidence  pulse", style="bold")

    def receive(self, message: MQTTMessage) -> None:
        topic = message.topic.rpartition("/")[2]
        if topic == "waveform" and self._held is not None:
            samples = json.loads(message.payload)["samples"]
            if self._console.encoding.startswith("utf"):
                self._held.append("".join(BARS[max(0, min(7, int(4 + 3 * value)))] for value in samples), "cyan")
        if self._held is not None:
            self._console.print(self._held)
            self._held = None
        if topic == "status" and not message.retain and message.payload != b"online":
            self.finished.set()
        if topic == "vitals":
            reading = json.loads(message.payload)
            t_s, hr_bpm = reading["t_s"], reading["hr_bpm"]
            true_bpm = self._phantom.physiology.hr_bpm(max(0, t_s - WINDOW_S), t_s)
            line = Text(f"{t_s:4.0f}  {reading['status']:<12}", "dim" if hr_bpm is None else "")
            line.append(f"{'-' if hr_bpm is None else format(hr_bpm, '.1f'):>8}", "bold green")
            line.append(f"{true_bpm:10.1f}{reading['hr_confidence']:12.2f}  ")
            if hr_bpm is None:
                self._console.print(line)
            else:
                self._held = line  # Its waveform is next.


def demo(args: argparse.Namespace) -> None:
    with ExitStack() as cleanup:
        embedded = args.broker is None
        if embedded:
            from cotside_calibration.loopback import loopback_broker

            args.broker = cleanup.enter_context(loopback_broker())
        state_dir = cleanup.enter_context(tempfile.TemporaryDirectory())
        # The box's own variables are left out: a demo must not publish as a real bed.
        settings = load_settings(vars(args) | {"ward": "demo", "bed": "1", "state_dir": state_dir}, environment={})
        login = replace(Login.of(settings), try_mqtt5=not embedded)  # amqtt meets MQTT 5 with a long silence.
        subscriber = cleanup.enter_context(closing(Connection.open(login)))
        logging.getLogger(__name__).info("a simulated patient, on %s under cotside/demo/1/", login.broker)
        phantom = Phantom(Clip(seed=args.seed, seconds=args.seconds, variability=0.02))
        service, screen = Service(settings, lambda: phantom), Screen(phantom)
        subscriber.subscribe([f"cotside/demo/1/{topic}" for topic in ("vitals", "waveform", "status")], screen.receive)
        on_stop_signal(service.stopping.set)
        serve(service, settings, login)
        screen.finished.wait(2.0)
