"""Writes a release's folder, whose files are never edited. It runs only against a checkout of that release:

    PYTHONPATH=OLD/edge:OLD/calibration:OLD/build:OLD/training:OLD/tests python write_files.py FOLDER [PART...]

The folder's name says which release it is: 0.1.0 (commit 9ccebab) or 49c799d. All the data is the phantom's or made up.
"""

import argparse
import contextlib
import inspect
import io
import json
import os
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import cv2
import inputs
import numpy as np
import scenes
import torch

import cotside
from cotside.cameras.writer import write_video
from cotside.cli import main
from cotside.engines.bundle import load_models
from cotside.publish.login import Login
from cotside.publish.publisher import Publisher
from cotside.settings import load_settings
from cotside_build import packing
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom
from cotside_training import checkpoints
from cotside_training.pain import audio, model, pulse
from support import trace_rows, wait_until, write_csv
from support.mqtt import Mosquitto, Subscriber
from support.training import flags, trained, yolo_line

SETTINGS = """format = 1
source = "webcam:2"
broker = "mqtts://broker.example:8884"
ward = "Néonat"
bed = 3
age = "infant"
method = "pos-welch"
roi = [10, 20, 30, 40]
bundle = "bundle"
confidence = "confidence.json"
state_dir = "state"
spool_hours = 24
username = "bed3"
password_file = "password"
ca_file = "ca.crt"
cert_file = "box.crt"
key_file = "box.key"
fhir = true
fhir_every_s = 7
fhir_patient = "Patient/example"

[alarms]
low_bpm = 85
high_bpm = 185
hysteresis_bpm = 4
bradycardia_s = 3
tachycardia_s = 9
apnoea_s = 15
signal_lost_s = 30

[budgets]
scene_ms = 3
breathing_ms = 4
sampling_ms = 6
detector_ms = 11
frame_ms = 12
vitals_ms = 40
reading_ms = 60

[camera]
exposure_us = 16670
gain = 32
white_balance_k = 4500
mains_hz = 60
"""
ADDED_SETTINGS = f"""camera_ca_file = "camera-ca.crt"
camera_fingerprint = "SHA256 Fingerprint={":".join(["5B", "E0"] * 16)}"
zone = [5, 10, 300, 220]
"""
IS_FIRST = Path(sys.argv[1]).name == "0.1.0"
PATIENT = Clip(seed=21, seconds=6, face_height=0.4)
# A value for each flag that "1" does not suit.
EXAMPLES = {"--set": "width=32", "--soak": "2", "--learning-rate": "0.1", "--phantom-share": "0.1", "--phantom": "10"}


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([str(argument) for argument in arguments])
    return printed.getvalue()


def dump(path, content):
    path.write_text(json.dumps(content, indent=1, default=str, ensure_ascii=False) + "\n", encoding="utf-8")


def rounded(values):
    return [round(float(value), 5) for value in values]


def settings(out, scratch):
    write_video(scratch / "cot.mkv", Phantom(PATIENT))
    (out / "settings.toml").write_text(("" if IS_FIRST else ADDED_SETTINGS) + SETTINGS, encoding="utf-8")
    run("calibrate", "camera", "--source", scratch / "cot.mkv", "--config", out / "settings.toml")
    with contextlib.chdir(out):
        loaded = load_settings({"config": "settings.toml"})
    assert loaded.model_dump() == loaded.model_dump(exclude_unset=True), "the file must have every key"
    dump(out / "settings.json", loaded.model_dump(mode="json"))


def figures(out, scratch):
    rows = trace_rows(seconds=14)
    rows[:, 1:] += 0.25 * inputs.noise(len(rows), 3)
    trace = write_csv(out / "trace.csv", "time_s,r,g,b", rows)
    write_csv(out / "trace.reference.csv", "time_s,hr_bpm", [(t_s, 120) for t_s in range(15)])
    # A site that trusts the method less, so that no confidence is too near 1 to show a changed weight.
    if IS_FIRST:
        confidence = import_module("cotside.vitals.confidence")
        weights = confidence.load_weights()
        weights["pos-welch"][-1] -= 2
        (out / "confidence.json").write_text(confidence.dump_weights(weights))
    else:
        confidence = import_module("cotside.heart.confidence")
        calibration = confidence.load_calibration()
        calibration.colour["pos-welch"][-1] -= 2
        calibration.infrared["fused"][-1] -= 2
        (out / "confidence.json").write_text(confidence.dump_calibration(calibration))
    calibrated = ("--method", "pos-welch", "--confidence", out / "confidence.json")
    (out / "readings.jsonl").write_text(run("analyze", trace, "--format", "jsonl", *calibrated))
    (out / "readings.csv").write_text(run("analyze", trace, "--format", "csv", *calibrated))
    with contextlib.chdir(out):
        run("eval", "trace.csv", "--json", "eval.json")
    (out / "bench.json").write_text(run("bench", "--source", trace, "--seconds", 2, "--format", "json"))
    shutil.copy(Path(cotside.__file__).with_name("reading.schema.json"), out)


def messages(out, scratch):
    """A box that loses its broker during a bradycardia and is killed; then one that publishes on every topic."""
    (broker := Mosquitto(scratch)).kill()
    box = {"ward": "nicu", "bed": "3", "broker": broker.url}
    slow = cotside.Reading(1, 1.0, "ok", 80.0, 0.95, "face", 44.0, 0.8, "breathing", 0.5, "nicu", "3", "5be07a11")
    readings = [replace(slow, seq=n, t_s=float(n), time=f"2026-12-20T08:00:0{n}.000Z") for n in range(1, 5)]
    offline = load_settings(box | {"state_dir": out / "state"})
    publisher = Publisher(offline, Login.of(offline))
    for reading in readings:
        publisher.reading(reading, 0)
    publisher.close(clean=False)

    heard, delivery = scenes.run_box(scratch, shutil.copytree(out / "state", scratch / "state"), out / "trace.csv")
    kept = {topic: all_ if topic in scenes.TEXT_TOPICS else scenes.merged(all_) for topic, all_ in heard.items()}
    kept["history"] = heard["history"][: len(readings)]
    if "claim" in kept:
        kept["claim"]["host"] = "box.example"
    dump(out / "messages.json", kept)
    dump(out / "delivery.json", delivery)


def _send_record(subscriber, boot, from_s, rates, raised, **fields):
    """A reading for each rate. `raised` has each alarm's kind, priority, and first and last `seq`."""
    for seq, bpm in enumerate(rates, 1):
        status, time = "ok" if bpm else "motion", scenes.iso(from_s + seq)
        reading = cotside.Reading(seq, float(seq), status, bpm, 0.95, "face", 44.0, 0.8, "breathing", 0.5, "nicu", "3")
        active = [
            {"kind": kind, "priority": priority, "since": scenes.iso(from_s + first)}
            for kind, priority, first, last in raised
            if first <= seq <= last
        ]
        message = replace(reading, **{"boot": boot, "time": time} | fields).to_dict()
        scenes.publish(subscriber, message["bed"], "record", message | ({"alarms": active} if active else {}))
    return active


def ward(out, scratch):
    """One patient's closed record, and the next one's, with an alarm that has ended and one that is still raised."""
    broker = Mosquitto(scratch, f"allow_anonymous true\nlog_dest file {scratch}/broker.log")
    subscriber = Subscriber(broker.port)

    def await_rows(url, rows):
        wait_until(lambda: len(scenes.ask(url, f"readings.csv?{scenes.OPEN}")["lines"]) == 1 + rows)

    with scenes.ward_server(broker, scratch / "ward", scenes.CLOSED_S) as url:
        scenes.await_subscription(url, subscriber)
        rates, raised = [142.0, 96.5, 81.0, 88.0, 131.0, None], [("bradycardia", "high", 3, 4)]
        _send_record(subscriber, "5be07a11", scenes.CLOSED_S - 600, rates, raised, light="colour", carer=True)
        await_rows(url, 6)
        scenes.ask(url, f"record/close?{scenes.OPEN}", post="application/json")
    with scenes.ward_server(broker, scratch / "ward") as url:
        scenes.await_subscription(url, subscriber)
        _send_record(subscriber, "0c10c4ed", 0, [None], [], bed="2", reason="two_patients")  # Its clock is not set.
        rates = [204.0, 211.5, 190.0, 165.0, None, 150.0, 148.0]
        raised = [("tachycardia", "medium", 1, 2), ("apnoea", "high", 4, 7)]
        active = _send_record(subscriber, "77a0b3c2", scenes.NOW_S - 300, rates, raised, light="infrared")
        scenes.publish(subscriber, 3, "alarms", {"schema": 1, "active": active})
        await_rows(url, 7)
        wait_until(lambda: scenes.ask(url, f"record?{scenes.OPEN}")["json"]["events"][0]["ongoing"])
    (out / "ward").mkdir(exist_ok=True)
    shutil.copy(scratch / "ward/ward.sqlite", out / "ward")

    with scenes.ward_server(broker, shutil.copytree(out / "ward", scratch / "copy")) as url:
        scenes.await_subscription(url, subscriber)
        answers = {"routes": {route: scenes.ask(url, route) for route in scenes.ROUTES}}
        answers["stream"] = scenes.watch_bed(url, subscriber, json.loads((out / "messages.json").read_bytes()))
    subscriber.close()
    broker.kill()
    (answers["client_id"],) = set(re.findall(r"cotside-ward-\w+", (scratch / "broker.log").read_text()))
    dump(out / "ward.json", answers)


def archive(out, scratch):
    """Without its wheels, which are large."""
    with mock.patch.object(packing, "wheels"):
        shutil.copy(packing.pack("jetson-jp6", None, scratch), out / "archive.tar.gz")


def training_runs(out, scratch):
    answers = {}
    for name, sizes, clip in (
        ("student", {"width": 8, "trust_width": 8}, inputs.student_clip()),
        ("detector", {"widths": (4, 4, 8, 12)} | ({} if IS_FIRST else {"ages": True}), inputs.detector_clip()),
    ):
        trained(name, scratch / name, steps=3, batch=2, sizes=sizes)
        network = checkpoints.load_network(Path(shutil.copy(scratch / name / "last.pt", out / f"{name}.pt")))
        with torch.no_grad():
            output = network(torch.from_numpy(clip))
            output = output[0] if name == "student" else network.decode(output)[0, -1, :, :4]
        answers[name] = rounded(output.flatten())
    dump(out / "checkpoints.json", answers)


def bundle(out, scratch):
    """The detector is trained on one picture, and finds the face in that."""
    colour = next(iter(Phantom(PATIENT))).colour
    cv2.imwrite(str(out / "patient.jpg"), colour[..., ::-1])
    detector = import_module("cotside.regions.detector" if IS_FIRST else "cotside.locate.detector")
    seen = detector.Detector(load_models().detector).detect(cotside.Frame(0, colour))
    (data := scratch / "data").mkdir()
    for name in ("a_0", "b_0"):
        shutil.copy(out / "patient.jpg", data / f"{name}.jpg")
        lines = [yolo_line(kind, box, *colour.shape[1::-1]) for kind, box in enumerate((seen.face, seen.thorax)) if box]
        (data / f"{name}.txt").write_text("".join(lines))
    run(
        *("train", "detector", *flags("detector"), "--data", data, "--phantom-share", 0, "--steps", 500),
        *("--batch", 12, "--validate-every", 500, "--out", scratch / "detector"),
        *(() if IS_FIRST else ("--set", "ages=True")),
    )
    run("train", "student", *flags("student"), "--steps", 150, "--batch", 8, "--out", scratch / "student")
    write_video(scratch / "cot.mkv", Phantom(PATIENT))
    run(
        *("build", "--out", out / "bundle", "--recordings", scratch / "cot.mkv"),
        *("--detector", scratch / "detector/detector.onnx", "--student", scratch / "student/student.onnx"),
    )
    with contextlib.chdir(out):
        (out / "detect.json").write_text(run("detect", "patient.jpg", "--bundle", "bundle"))


def pain(out, scratch):
    def example(bpm, cry_loudness, **label):
        wave, sound = inputs.pulse_and_sound(bpm, cry_loudness)
        heard = np.array([audio.Summary()(piece) for piece in audio.log_mel_pieces(sound)])
        return model.Example(pulse.pulse_features(wave), heard, **label)

    cohort = [
        example(112 + 4 * subject + 30 * hurts, 0.002 * subject + 0.02 * hurts, subject=str(subject), pain=bool(hurts))
        for subject, hurts in np.ndindex(6, 2)
    ]
    model.save(out / "pain.npz", fitted := model.fit(cohort), "green", audio.Summary.identity)
    cases = [(118, 0.003), (137, 0.014), (155, 0.03)]
    dump(out / "pain.json", [{"given": case, "answer": model.predict(fitted, example(*case))} for case in cases])


def _command_lines(parser, words):
    """The shortest line, what it parses to, and each flag with each of its choices."""
    actions = vars(parser)["_actions"][1:]  # The first is --help.
    if jobs := next((action.choices for action in actions if action.nargs == argparse.PARSER), None):
        return [line for name, job in jobs.items() for line in _command_lines(job, [*words, name])]

    def uses(action):
        flag = "".join(action.option_strings)
        values = [""] if action.nargs == 0 else action.choices or [EXAMPLES.get(flag, 1)]
        several = 2 if action.nargs in ("+", "*") else 1
        return [" ".join([flag, *[str(value)] * several]).strip() for value in values]

    required = [action for action in actions if action.required and action.nargs != "*"]
    return [
        {
            "command": " ".join([*words, *(uses(action)[0] for action in required)]),
            "defaults": {action.dest: str(action.default) for action in actions if action.default},
            "options": [use for a in actions if a.option_strings or a not in required for use in uses(a)],
        }
    ]


def interface(out, scratch):
    lines = []
    for point in sorted(entry_points(group="cotside.commands"), key=lambda point: point.name):
        point.load()(parser := argparse.ArgumentParser())
        lines += _command_lines(parser, [point.name])
    dump(out / "flags.json", lines)

    offered = {name: getattr(cotside, name) for name in cotside.__all__}
    for name, kind in list(offered.items()):
        methods = inspect.getmembers(kind, inspect.isfunction) if inspect.isclass(kind) else []
        offered |= {f"{name}.{method}": function for method, function in methods if not method.startswith("_")}
    dump(out / "api.json", {name: inputs.parameters(thing) for name, thing in offered.items()})


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(exist_ok=True)
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Neither release sets it, and neither has loaded the library yet.
    parts = [settings, figures, messages, archive, training_runs, bundle, pain, interface]
    for part in parts if IS_FIRST else [*parts, ward]:
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            with tempfile.TemporaryDirectory() as temporary:
                part(folder, Path(temporary))
