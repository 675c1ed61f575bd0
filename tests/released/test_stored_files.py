"""What a user stored with the release opens whole. The state folder is in test_messages.py, and the ward's
store in test_ward_server.py.
"""

import json
import shutil
import tarfile

import cv2
import numpy as np
import pytest
import torch

from cotside import Frame, Monitor, open_source
from cotside.engines.bundle import read_manifest
from cotside.heart.confidence import load_calibration
from cotside.settings import load_settings
from cotside_build.installer import Box, verified_manifest
from cotside_training import checkpoints
from cotside_training.pain import audio, model, pulse
from released import SECOND, assert_keeps_values, each_release, inputs, stored
from support import rates
from support.training import trained


@each_release()
def test_settings(release, monkeypatch):
    monkeypatch.chdir(release)
    assert_keeps_values(
        load_settings({"config": "settings.toml"}).model_dump(mode="json"), stored(release, "settings.json")
    )


@each_release()
def test_a_confidence_calibration_keeps_every_weight(release):
    loaded, released = load_calibration(release / "confidence.json"), stored(release, "confidence.json")
    for today, methods in ((loaded.colour, released["methods"]), (loaded.infrared, released.get("infrared", {}))):
        for method, weights in methods.items():
            assert sorted(weight for weight in today[method] if weight) == sorted(filter(None, weights.values()))
    assert loaded.students == released.get("students", {})


@each_release()
def test_a_confidence_calibration_keeps_its_meaning(release):
    """The method is a classical one, so that retraining a network changes nothing here."""
    released = [json.loads(line) for line in (release / "readings.jsonl").read_text().splitlines()]
    with open_source(release / "trace.csv") as source:
        readings = list(Monitor(method="pos-welch", confidence=release / "confidence.json").run(source))
    assert [r.hr_confidence for r in readings] == pytest.approx([r["hr_confidence"] for r in released], abs=0.02)


@each_release()
def test_a_bundle_keeps_its_manifest_and_finds_the_same_boxes(release, cli):
    assert_keeps_values(read_manifest(release / "bundle"), stored(release, "bundle/manifest.json"))
    (found,) = cli("detect", release / "patient.jpg", "--bundle", release / "bundle").lines
    for part in ("face", "thorax"):
        released = stored(release, "detect.json")[part]
        # A change in how the picture is searched may move a box by some pixels or degrees.
        assert {name: found[part][name] for name in released} == pytest.approx(released, abs=10)


@each_release(since=SECOND)
def test_a_bundle_keeps_its_infant_output(release, cli):
    (found,) = cli("detect", release / "patient.jpg", "--bundle", release / "bundle").lines
    assert found["infant"] == pytest.approx(stored(release, "detect.json")["infant"], abs=0.05)
    assert cli("doctor", "--only", "bundle", "--bundle", release / "bundle").out.startswith("ok")


@each_release()
@pytest.mark.parametrize("method", ["fused", "student"])
def test_a_bundle_reads_a_pulse_from_a_face(release, tmp_path, method):
    """So small a student is never sure, so the calibration is one that shows every rate."""
    trusting = stored(release, "confidence.json")
    trusting["methods"][method]["bias"] = 30
    (tmp_path / "trusting.json").write_text(json.dumps(trusting))
    picture, face = cv2.imread(str(release / "patient.jpg"))[..., ::-1], stored(release, "detect.json")["face"]
    oval = ((face["cx"], face["cy"]), (face["w"], face["h"]), face["angle_deg"])
    skin = cv2.ellipse(np.zeros(picture.shape, np.float32), oval, (0.33, 0.77, 0.53), -1)
    noise = np.random.default_rng(0).normal(0, 1, (picture.shape[0] + 300, *picture.shape[1:])).astype(np.float32)

    def frames():
        for number, shift in enumerate(np.random.default_rng(1).permutation(300)):
            lit = picture * (1 + 0.015 * skin * np.float32(np.sin(2 * np.pi * 132 / 60 * number / 30)))
            yield Frame(number / 30, (lit + noise[shift : shift + len(picture)]).clip(0, 255).astype(np.uint8))

    with Monitor(bundle=release / "bundle", method=method, confidence=tmp_path / "trusting.json") as monitor:
        readings = list(monitor.run(frames()))
    assert (readings[-1].status, readings[-1].hr_region) == ("ok", "face")
    assert rates(readings) == pytest.approx([132] * len(rates(readings)), abs=3)


@each_release()
def test_an_archive_verifies_and_a_box_can_go_back_to_it(release, tmp_path):
    with tarfile.open(release / "archive.tar.gz") as tar:
        tar.extractall(tmp_path, filter="data")
    archive, box = tmp_path / "cotside-0.1.0-jetson-jp6", Box(tmp_path / "root")
    manifest = verified_manifest(archive)
    assert_keeps_values(manifest, json.loads((archive / "manifest.json").read_bytes()))
    box.switch_to(box.unpack(archive, manifest, "/usr/bin/python3.10"))
    assert box.release("current").name.startswith("0.1.0-")
    for unit in ("cotside.service", "cotside-build.service"):
        enabled = box.root / "etc/systemd/system/multi-user.target.wants" / unit
        assert enabled.read_bytes() == (archive / "systemd" / unit).read_bytes()


@each_release()
@torch.no_grad()
def test_checkpoints_give_the_same_answers(release):
    student, detector = (checkpoints.load_network(release / f"{name}.pt") for name in ("student", "detector"))
    wave = student(torch.from_numpy(inputs.student_clip()))[0]
    boxes = detector.decode(detector(torch.from_numpy(inputs.detector_clip())))[0, -1, :2, :4, :7]
    assert wave.flatten().tolist() == pytest.approx(stored(release, "checkpoints.json")["student"], abs=2e-3)
    assert boxes.flatten().tolist() == pytest.approx(stored(release, "checkpoints.json")["detector"], abs=1e-4)


@pytest.mark.slow
@each_release()
@pytest.mark.parametrize("name", ["student", "detector"])
def test_an_interrupted_training_run_resumes(release, tmp_path, name):
    before = checkpoints.load(shutil.copy(release / f"{name}.pt", tmp_path / "last.pt"))
    trained(name, tmp_path, steps=4, batch=2, sizes=before["config"], learning_rate=1e-6)
    after = checkpoints.load(tmp_path / "last.pt")
    assert (before["step"], after["step"], after["validation_before"]) == (3, 4, before["validation_before"])
    first_layer = next(iter(before["weights"]))
    assert 0 < (after["weights"][first_layer] - before["weights"][first_layer]).abs().max() < 1e-3


@each_release()
def test_a_pain_model_gives_the_same_answers(release):
    fitted = model.load(release / "pain.npz")
    assert (str(fitted["channel"]), str(fitted["embedding"])) == ("green", audio.Summary.identity)
    for case in stored(release, "pain.json"):
        wave, sound = inputs.pulse_and_sound(*case["given"])
        heard = np.array([audio.Summary()(piece) for piece in audio.log_mel_pieces(sound)])
        answer = model.predict(fitted, model.Example(pulse.pulse_features(wave), heard))
        assert {name: answer[name] for name in case["answer"]} == pytest.approx(case["answer"], abs=1e-3)
