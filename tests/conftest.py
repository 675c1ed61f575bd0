import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of the many child processes compiles all that it imports.

import importlib.util
import subprocess
from pathlib import Path

import cv2
import pytest
from hypothesis import settings

from cotside.cameras.writer import write_video
from cotside.cli import main
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom
from support import COTSIDE, ROOT, Result, need
from support.mqtt import Mosquitto, Subscriber

cv2.setNumThreads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")
for name in [name for name in os.environ if name.startswith("COTSIDE_")]:
    del os.environ[name]  # No test or fixture sees this machine's settings.


@pytest.fixture(autouse=True)
def own_state(tmp_path, monkeypatch):
    """No test leaves a spool in this machine's home."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("TEST_DATA", ROOT.parent / "shared" / "data"))
    need(folder.is_dir(), "the real recordings are not here; set TEST_DATA (see docs/development.md)")
    return folder


@pytest.fixture(scope="session")
def rtx():
    need(importlib.util.find_spec("tensorrt_rtx"), "tensorrt-rtx is not installed")


@pytest.fixture
def cli(capsys, caplog):
    """The command line, in this process."""

    def run(*arguments):
        caplog.clear()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return Result(
            code, out, "".join(f"{record.message}\n" for record in caplog.records if record.levelname != "INFO") + err
        )

    return run


@pytest.fixture(scope="session")
def frames():
    """Ten seconds of a patient at 140 bpm."""
    return list(Phantom(Clip(seed=21, seconds=10)))


@pytest.fixture(scope="session")
def video(tmp_path_factory, frames):
    path = tmp_path_factory.mktemp("video") / "cot.mkv"
    write_video(path, frames)
    return path


@pytest.fixture
def broker(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.kill()


@pytest.fixture
def subscriber(broker):
    subscriber = Subscriber(broker.port)
    yield subscriber
    subscriber.close()


@pytest.fixture
def spawn():
    """Starts `cotside ...` as a process, and kills whatever is left."""
    started = []

    def start(*arguments, env=None):
        command = [*COTSIDE, *map(str, arguments)]
        started.append(
            subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=os.environ | (env or {})
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
