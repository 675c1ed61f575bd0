"""What would make one frame or reading late. These count work, and time nothing."""

import gc
import os
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

from cotside import Frame
from cotside.cameras.frame import Source
from cotside.cameras.writer import write_video
from cotside.commands import analyze
from cotside.engines.live import LiveModels
from cotside.errors import InputError
from cotside.locate.detector import Detector
from cotside.locate.face_crop import FaceCrop
from cotside.locate.scene import SceneGrid
from cotside.service import Service
from cotside.settings import Settings
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom
from support import models, write_trace

IMPORTED_LATE = """
import sys
from cotside import Monitor, open_source
monitor, frames = Monitor(), list(open_source(sys.argv[1]))
before = set(sys.modules)
last = list(monitor.run(frames))[-1]
assert last.hr_bpm and last.rr_bpm, last
print(*set(sys.modules) - before)
"""


def test_no_module_is_loaded_in_the_middle_of_a_reading(tmp_path):
    write_video(tmp_path / "cot.mkv", Phantom(Clip(seed=21, seconds=10, fps=15, depth=True)))
    done = subprocess.run([sys.executable, "-c", IMPORTED_LATE, tmp_path / "cot.mkv"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr


def test_the_garbage_collector_does_not_walk_the_whole_program_while_the_service_runs(tmp_path):
    settings = Settings(source=str(write_trace(tmp_path / "trace.csv", seconds=1)))
    walked = []

    class Sink:
        def reading(self, reading, age_s):
            walked.append(len(gc.get_objects()))

    Service(settings, settings.open_source).run(Sink())
    assert 10 * walked[0] < len(gc.get_objects())


@pytest.mark.parametrize(("cores", "helpers"), [(1, 0), (2, 1), (12, 1)])
def test_the_services_detector_takes_a_second_core_if_there_is_one_and_answers_the_same(
    tmp_path, monkeypatch, cores, helpers
):
    image = np.random.default_rng(0).normal(size=(1, 4, 128, 128)).astype(np.float32)
    expected = models().detector.run(image)["boxes"]
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(cores)))
    before = set(os.listdir("/proc/self/task"))
    with closing(LiveModels(tmp_path, required=False)) as live:
        pythons = {str(thread.native_id) for thread in threading.enumerate()}
        assert len(set(os.listdir("/proc/self/task")) - before - pythons) == helpers
        assert live.detector.run(image)["boxes"] == pytest.approx(expected, abs=1e-5)


def test_a_settled_face_is_checked_less_often_until_anything_covers_it(frames):
    detector = Detector(models().detector)
    patient = detector.detect(frames[0])
    face = FaceCrop(frames[0], patient.face, 80)
    checks_s = []
    for frame in frames:
        if frame.t_s > 7:
            x, y = map(round, face.box.point(-0.4, -0.4))
            reach = round(0.12 * face.box.w)
            colour = frame.colour.copy()
            colour[y - reach : y + reach, x - reach : x + reach] //= np.array([1, 2, 1], np.uint8)
            frame = Frame(frame.t_s, colour)
        face.update(frame)
        if face.is_due(frame.t_s, shed=False):
            face.found(frame, face.look(frame, detector).face, under_hand=False)
            checks_s.append(frame.t_s)
    gaps_s = np.diff(checks_s)
    assert gaps_s.max() == pytest.approx(1.5, abs=0.04)
    assert max(gaps_s[0], gaps_s[-1]) < 0.8


@pytest.mark.parametrize("size", [(16, 16), (97, 131), (360, 640), (700, 45)])
def test_the_scene_grid_holds_each_cells_exact_mean(size):
    colour = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)[:, ::-1]
    grid = SceneGrid(Frame(0, colour), 240)
    (rows, columns), cell = grid.shape, grid.cell
    expected = colour[: rows * cell, : columns * cell].reshape(rows, cell, columns, cell, 3).mean((1, 3))
    assert grid.latest == pytest.approx(expected, abs=1e-4)


def test_analyze_reads_every_frame_that_it_decoded_before_a_fault(cli, monkeypatch, frames):
    class Broken(Source):
        def __iter__(self):
            yield from frames[:61]
            raise InputError("the file jumps")

    monkeypatch.setattr("cotside.cameras.open_recording", lambda *arguments: Broken())
    monkeypatch.setattr(analyze, "BATCH_BYTES", 1 << 30)
    result = cli("analyze", "cot.mkv", "--format", "jsonl")
    result.refused("the file jumps")
    assert [line["t_s"] for line in result.lines] == [1, 2]
