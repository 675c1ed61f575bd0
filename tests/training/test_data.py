"""Reading a hospital's folders."""

from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.errors import InputError
from cotside.heart.methods.projections import pos
from cotside.numerics import spectra
from cotside.numerics.boxes import Box, iou, wrap_deg
from cotside_calibration.evaluation.references import from_beats
from cotside_training.data.patients import Patients, digest, split
from cotside_training.data.pictures import find_shots
from cotside_training.data.recordings import Cutting, beat_wave, find_stretches
from cotside_training.data.views import UNLABELLED, sample
from cotside_training.data.yolo import class_names, read_label
from cotside_training.recipes.detector import box_figures
from cotside_training.team import Team
from support import models, write_csv, write_trace
from support.training import write_pictures, write_recording, yolo_line

CLASSES = {0: "face", 1: "thorax"}
SQUARE = "0.4 0.4 0.6 0.4 0.6 0.6 0.4 0.6"


@dataclass
class File:
    patient: str


@given(st.lists(st.text("abc012", min_size=1, max_size=3), min_size=2).filter(lambda names: len(set(names)) > 1))
def test_no_patient_is_on_both_sides(names):
    train, held_out = ({file.patient for file in part} for part in split([File(name) for name in names], set()))
    assert train and held_out
    assert train ^ held_out == set(names)


def test_validation_avoids_patients_that_pretraining_saw():
    files = [File(f"p{number}") for number in range(10)]
    assert split(files, {digest(f"p{number}") for number in range(9)})[1] == [File("p9")]
    with pytest.raises(InputError, match="one patient"):
        split([File("a"), File("a")], set())


@pytest.mark.parametrize(
    ("path", "patient"),
    [
        ("Anna/day1/x.mkv", "anna"),
        ("images/val/p07_12.jpg", "p07"),
        ("subject3/vid.avi", "subject3"),
        ("04-02/04-02.json", "04"),
        ("train/bed 5/a.mp4", "bed 5"),
    ],
)
def test_the_patient_comes_from_the_folder_or_the_name(tmp_path, path, patient):
    assert Patients(tmp_path).of(tmp_path / path) == patient


def test_a_list_of_patients_overrules_the_names(tmp_path):
    (tmp_path / "patients.csv").write_text("File;Patient\r\na\\1.mkv;Zoë\r\nb;ZOË \r\n", "utf-16")
    patients = Patients(tmp_path)
    assert patients.of(tmp_path / "a/1.mkv") == patients.of(tmp_path / "b/2.mkv") == "zoë"
    with pytest.raises(InputError, match=r"c\.mkv is not in"):
        patients.of(tmp_path / "c.mkv")


@given(st.floats(-180, 180), st.integers(0, 3), st.booleans())
def test_a_label_gives_its_boxes_whichever_corner_comes_first(tmp_path_factory, angle, first, backwards):
    face, path = Box(300, 200, 60, 80, angle), tmp_path_factory.mktemp("label") / "a.txt"
    boxes = face, face.place(Box(0, 1.3, 1.5, 1.2))
    rows = (np.roll(box.corners() / (640, 400), first, 0)[:: -1 if backwards else 1].ravel() for box in boxes)
    path.write_text("".join(f"{kind} {' '.join(map(str, row))}\r\n" for kind, row in enumerate(rows)), "utf-8-sig")
    for found, true in zip(read_label(path, CLASSES).boxes(640, 400), boxes, strict=True):
        assert astuple(found)[:4] == pytest.approx(astuple(true)[:4], abs=0.01)
        assert abs(wrap_deg(found.angle_deg - angle)) < 0.01


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0 0.5 0.5 0.2 0.2", "5 values"),
        (f"face {SQUARE}", "other than numbers"),
        (f"2 {SQUARE}", "class 2"),
        (f"0.5 {SQUARE}", "class 0.5"),
        ("0 40 40 60 40 60 60 40 60", "fractions"),
        ("0 nan 0.4 0.6 0.4 0.6 0.6 0.4 0.6", "fractions"),
        ("0 0.4 0.4 0.6 0.6 0.6 0.4 0.4 0.6", "round a box"),
    ],
)
def test_a_malformed_label_is_named_by_line(tmp_path, line, cause):
    (tmp_path / "a.txt").write_text(f"1 {SQUARE}\n\n{line}\n")
    with pytest.raises(InputError, match=rf"a\.txt, line 3: .*{cause}"):
        read_label(tmp_path / "a.txt", CLASSES)


def test_class_names_come_from_the_data_set(tmp_path):
    (tmp_path / "data.yaml").write_text("names:\n  0: Thoracoabdominal\n  1: hand\n  2: Face\n")
    assert class_names(tmp_path) == {0: "thorax", 1: None, 2: "face"}
    (tmp_path / "data.yaml").write_text("names: [car, bus]")
    with pytest.raises(InputError, match="no class `face`"):
        class_names(tmp_path)


def test_stills_come_with_their_boxes_and_depth(tmp_path):
    stills = write_pictures(tmp_path)
    shots = find_shots([tmp_path], True, 4, tmp_path / "cache", Team())
    assert [shot.patient for shot in shots] == ["p0", "p0", "p1", "p1", "p2", "p2"]
    for shot in shots:
        (read,), true = shot.stills(), stills[shot.path.stem]
        assert iou(read.face, true.face) > 0.999
        assert np.array_equal(read.depth_mm, true.depth_mm)


def test_a_videos_labelled_frame_comes_after_unlabelled_ones(tmp_path):
    face = write_recording(tmp_path / "p1.mkv", 1, 2, depth=True).face_at(1.5)
    (tmp_path / "p1_46.txt").write_text(yolo_line(0, face, 160, 120))
    (shot,) = find_shots([tmp_path], True, 3, tmp_path / "cache", Team())
    assert [still.depth_mm.any() for still in shot.stills()] == [True] * 3
    assert sample(np.random.default_rng(0), shot.stills(), 3, 32).boxes[:, 0, 0].tolist() == [UNLABELLED, UNLABELLED, 1]
    (tmp_path / "p1_99.txt").touch()
    with pytest.raises(InputError, match=r"p1_99\.txt is for a frame"):
        find_shots([tmp_path], True, 3, tmp_path / "cache", Team())


def test_a_recording_becomes_its_face_and_its_references_beats(tmp_path):
    write_recording(tmp_path / "a/1.mkv", 3, hr_bpm=133)
    (stretch,) = find_stretches([tmp_path], True, Cutting(120, 5, models().detector, tmp_path / "cache"), Team())
    seen, wave = spectra.band_passed(pos(stretch.patches().mean((1, 2))), 0.7, 4.0), stretch.wave()
    assert spectra.peak_bpm(spectra.power(wave.real)) == pytest.approx(133, abs=2)
    assert abs(seen @ wave) / np.linalg.norm(seen) / np.linalg.norm(wave.real) > 0.8


def test_the_target_follows_the_beats_and_stops_where_the_probe_is_off():
    beats_s = np.r_[np.arange(0, 5, 0.5), np.arange(5, 9, 0.55), np.arange(14, 20, 0.5)]
    wave = beat_wave(from_beats(beats_s), np.arange(600) / 30)
    assert np.abs(np.angle(wave[np.round(30 * beats_s[1:17]).astype(int)] / wave[15])).max() < 0.3
    assert np.isnan(wave[300:400]).all()


def test_every_fault_is_named_by_file_before_training(cli, tmp_path):
    data, out = tmp_path / "data", tmp_path / "out"
    write_recording(data / "a/short.mkv", 1, 1)
    for name in ("fine", "alone", "flat"):
        write_trace(data / "a" / f"{name}.csv")
    write_csv(data / "a/fine.reference.csv", "time_s,hr_bpm", [[4, 120], [8, 120]])
    write_csv(data / "a/flat.reference.csv", "time_s,spo2", [[4, 98]])
    (data / "a/broken.mp4").write_text("not a video")
    (data / "notes.csv").write_text("day,weight\n1,900\n")
    result = cli("train", "student", "--data", data, "--out", out)
    alone, broken, flat, short, summary = result.err.splitlines()
    assert "alone.csv has no reference" in alone
    assert "broken.mp4" in broken
    assert "flat.reference.csv has no header" in flat
    assert "short.mkv is too short" in short
    assert (result.code, "4 faults" in summary, list(out.iterdir())) == (2, True, [])


def test_faults_in_pictures_are_named_too(cli, tmp_path):
    write_pictures(tmp_path, each=1)
    (tmp_path / "labels/train/p0_0.txt").unlink()
    (tmp_path / "labels/train/p1_0.txt").write_text("0 0.5 0.5 0.1 0.1")
    *_, missing, malformed, _ = cli("train", "detector", "--data", tmp_path, "--out", tmp_path / "out").err.splitlines()
    assert "p0_0.jpg has no label" in missing
    assert "p1_0.txt, line 1" in malformed


def test_a_recording_with_no_face_or_another_clock_is_named(cli, tmp_path):
    write_recording(tmp_path / "a/empty.mkv", 1, 4.5, subject="empty")
    write_csv(tmp_path / "a/late.reference.csv", "time_s,hr_bpm", [[1000, 120], [1001, 120]])
    write_trace(tmp_path / "a/late.csv")
    empty, late, _ = cli("train", "teacher", "--data", tmp_path, "--out", tmp_path / "out").err.splitlines()
    assert "empty.mkv: no face" in empty
    assert "late.csv: its reference does not cover" in late
    assert not list(Path(tmp_path / "out").iterdir())


def test_the_detectors_figures_by_hand():
    true = Box(0, 0, 2, 2)
    # The surest claim is false; then one exact, one with an IoU of 0.71 and 45 degrees off, and one missed.
    pairs = [(true, None), (Box(0, 0, 2, 2, 0, 0.9), true), (Box(0, 0, 2, 2, 45, 0.8), true), (None, true)]
    expected = {"map50": 4 / 9, "map75": 1 / 6, "map50_95": (4 / 9 + 1 / 6) / 2, "rotated_iou": (1 + 2**-0.5) / 3}
    assert box_figures([pairs]) == pytest.approx(expected | {"angle_within_10_deg": 1 / 3}, abs=1e-3)
