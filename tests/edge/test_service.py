import socket
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from cotside import Frame
from cotside.cameras.frame import CameraLostError, Source
from cotside.engines.bundle import load_models
from cotside.realtime.budgets import CALM_S, BudgetKeeper, Latencies
from cotside.realtime.capture import CameraClock
from cotside.service import Service
from cotside.settings import Budgets, Settings
from support import rates, trace_rows, wait_until
from support.mqtt import free_port


class Collector:
    def __init__(self, service, seconds, at_end=lambda: None):
        self.readings, self.sent, self._service, self._seconds, self._at_end = [], {}, service, seconds, at_end
        service.run(self)

    def reading(self, reading, age_s):
        self.readings.append(reading)
        if reading.seq >= self._seconds:
            self._service.stopping.set()
            self._at_end()

    def send(self, topic, message, qos=0):
        self.sent[topic] = message

    def health(self):
        return {}


class Recording(Source):
    def __init__(self, frames):
        self._frames = frames

    def __iter__(self):
        return iter(self._frames)


class Camera(Source):
    """Its clock starts anew each time it is opened. After `seconds` it calls `then`."""

    live = True

    def __init__(self, seconds, then):
        self._seconds, self._then = seconds, then

    def __iter__(self):
        began = time.monotonic()
        for t_s, *colour in trace_rows(seconds=self._seconds):
            time.sleep(max(0, began + t_s - time.monotonic()))
            yield Frame(500 + t_s, np.reshape(colour, (1, 1, 3)))
        self._then()


def unplug():
    raise CameraLostError("unplugged")


def slowed(delay):
    """The real models, with `delay` called on how long each run took."""
    models = load_models()
    for engine in (models.detector, models.student):

        def run(*arguments, real=engine.run):
            began = time.thread_time()
            result = real(*arguments)
            delay(time.thread_time() - began)
            return result

        engine.run = run
    return models


@pytest.fixture
def systemd(tmp_path_factory, monkeypatch):
    """Returns the messages that the service has sent it."""
    path = str(tmp_path_factory.mktemp("sd") / "s")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
        line.bind(path)
        monkeypatch.setenv("NOTIFY_SOCKET", path)
        messages = []
        threading.Thread(
            target=lambda: messages.extend(iter(lambda: line.recv(200).decode(), "STOPPING=1")), daemon=True
        ).start()
        yield messages


@pytest.mark.slow
def test_with_engines_ten_times_slower_readings_keep_coming_and_stay_right(frames):
    longer = frames + [replace(frame, t_s=20 - frame.t_s) for frame in frames[-2:-62:-1]]
    service = Service(Settings(), lambda: Recording(longer), lambda: slowed(lambda took: time.sleep(9 * took)))
    result = Collector(service, 12)
    assert [reading.seq for reading in result.readings] == list(range(1, 13))
    assert all(rate == pytest.approx(140, abs=5) for rate in rates(result.readings))
    assert result.sent["health"]["shed_s"]["detector"] > 0
    assert result.sent["health"]["budget_misses"] > 0


@pytest.mark.slow
def test_an_unplugged_camera_is_reported_and_opened_again(systemd):
    attempts = iter([unplug, lambda: Camera(1.2, unplug), unplug, lambda: Camera(20, unplug)])
    readings = Collector(Service(Settings(), lambda: next(attempts)(), wait_for_camera=True), 6).readings
    assert [reading.seq for reading in readings] == list(range(1, 7))
    assert (readings[1].status, readings[-1].status) == ("camera_lost", "warming_up")
    assert sum("WATCHDOG" in message for message in systemd) >= 5


@pytest.mark.slow
def test_a_camera_that_is_missing_at_the_start_is_reported_and_waited_for(spawn, broker, subscriber):
    box = spawn("run", "--source", "webcam:97", "--broker", broker.url, "--ward", "nicu", "--bed", "3")
    wait_until(lambda: len(subscriber.on("vitals")) >= 2 or box.poll())
    assert [(r["seq"], r["status"]) for r in subscriber.json("vitals")[:2]] == [(1, "camera_lost"), (2, "camera_lost")]
    box.terminate()
    assert (box.wait(20), "cannot open webcam:97" in box.stderr.read()) == (0, True)


@pytest.mark.parametrize("source", ["kinnect", "cot.mp5", "webcam:front", "rtps://127.0.0.1/cot"])
def test_a_mistyped_source_is_not_waited_for(cli, source):
    cli("run", "--source", source, "--broker", f"mqtt://127.0.0.1:{free_port()}", "--ward", "w", "--bed", "1").refused()


@pytest.mark.slow
@pytest.mark.parametrize("hung", ["camera", "engine"])
def test_a_hang_stops_the_watchdog_but_not_the_readings(systemd, frames, hung):
    release = threading.Event()
    if hung == "camera":
        service = Service(Settings(), lambda: Camera(0.5, release.wait))
    else:
        service = Service(Settings(), lambda: Recording(frames), lambda: slowed(lambda took: release.wait()))
    readings = Collector(service, 6, at_end=lambda: threading.Timer(0.1, release.set).start()).readings
    assert [reading.status for reading in readings[1:]] == ["camera_lost" if hung == "camera" else "low_signal"] * 5
    assert systemd[0] == "READY=1"
    assert 1 <= sum("WATCHDOG=1" in message for message in systemd) <= 3


@pytest.mark.slow
def test_a_step_of_the_wall_clock_changes_only_the_label(monkeypatch):
    began, real = time.monotonic(), time.time
    monkeypatch.setattr(time, "time", lambda: 5.0 if time.monotonic() - began < 4 else real())
    readings = Collector(Service(Settings(), lambda: Camera(20, unplug)), 8).readings
    assert readings[0].time.startswith("1970")
    assert not readings[-1].time.startswith("1970")
    assert (readings[-1].t_s, readings[-1].hr_bpm) == (8, pytest.approx(120, abs=1))


def test_the_camera_clock_keeps_spacing_through_jitter_and_drift():
    clock, camera_s = CameraClock(), np.arange(0, 20000, 0.5)
    box_s = camera_s * 1.0001 + np.random.default_rng(0).uniform(0, 0.05, len(camera_s))
    placed = np.array([clock.place(77 + camera, box) for camera, box in zip(camera_s, box_s, strict=True)])
    assert np.abs(np.diff(placed) - 0.5).max() < 2e-4
    assert np.abs(placed - box_s).max() < 0.1


def test_work_is_shed_in_order_and_taken_up_again():
    keeper, levels = BudgetKeeper(Budgets()), []
    for second, waited_s in enumerate([0, 0.3, 0.3, 0.3, *[0] * 2 * CALM_S], 1):
        keeper.frame_done(second, waited_s)
        levels.append(keeper.shed)
    assert levels == [0, 1, 2, 2, *[2] * (CALM_S - 1), *[1] * CALM_S, 0]
    assert keeper.shed_s == [levels.count(1) + levels.count(2), levels.count(2)]


def test_percentiles_and_misses():
    latencies = Latencies(budget_ms=95)
    for ms in range(1, 101):
        latencies.add(ms)
    expected = {"count": 100, "p50_ms": 50, "p99_ms": 99, "max_ms": 100, "budget_ms": 95, "misses": 5}
    assert latencies.summary() == pytest.approx(expected, rel=0.02)
