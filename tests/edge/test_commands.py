import csv
import json
import subprocess
import sys

import cv2
import pytest

from cotside.numerics.boxes import Box, iou
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom
from support import cotside, write_trace
from support.mqtt import free_port


def test_the_three_formats_agree(cli, tmp_path):
    path = write_trace(tmp_path / "trace.csv")
    lines = cli("analyze", path, "--format", "jsonl").lines
    rows = list(csv.DictReader(cli("analyze", path, "--format", "csv").out.splitlines()))
    assert rows == [{key: "" if value is None else str(value) for key, value in line.items()} for line in lines]
    assert f"{lines[-1]['hr_bpm']:.1f}" in cli("analyze", path).out.splitlines()[-1]
    assert [lines[-1][key] for key in ("ward", "bed", "boot", "time", "latency_ms")] == [None] * 5


def test_detect_answers_in_order_in_each_pictures_own_pixels(cli, tmp_path):
    phantom = Phantom(Clip(seed=9, seconds=1, angle_deg=130, width=1280, height=960))
    cv2.imwrite(str(tmp_path / "cot.png"), next(iter(phantom)).colour[..., ::-1])
    cv2.imwrite(
        str(tmp_path / "empty.png"), next(iter(Phantom(Clip(seed=9, seconds=1, subject="empty")))).colour[..., ::-1]
    )
    result = cli("detect", tmp_path / "cot.png", tmp_path / "missing.png", tmp_path / "empty.png")
    cot, missing, empty = result.lines
    assert iou(Box(**cot["face"]), phantom.face_at(0)) > 0.7
    assert cot["face"]["angle_deg"] == pytest.approx(130, abs=15)
    assert iou(Box(**cot["thorax"]), phantom.scene.thorax) > 0.5
    assert empty == {"file": str(tmp_path / "empty.png"), "face": None, "thorax": None, "infant": None}
    assert "does not exist" in missing["error"]
    result.refused("missing.png")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"--ward": "a/b"}, "'/'"), ({"--bed": "+"}, "'+'"), ({"--bed": "#1"}, "'#'"), ({"--bed": ""}, "characters"),
        ({"--broker": "localhost"}, "mqtt://host"), ({"--broker": "http://localhost"}, "mqtt://host"),
        ({"--broker": "mqtt://localhost:99999"}, "mqtt://host"), ({"--broker": None}, "--broker"),
        ({"--age": "old"}, "adult"), ({"--method": "magic"}, "fused"), ({"--bundle": "nowhere"}, "not a bundle"),
    ],
)  # fmt: skip
def test_run_refuses_bad_settings(cli, video, change, cause):
    flags = {"--source": video, "--broker": f"mqtt://127.0.0.1:{free_port()}", "--ward": "nicu", "--bed": "3"} | change
    cli("run", *(part for pair in flags.items() if pair[1] is not None for part in pair)).refused(cause)


def test_a_real_process_prints_one_line_and_nothing_from_its_libraries(tmp_path):
    (tmp_path / "junk.mp4").write_bytes(b"\0\0\0\x18ftypmp42" + bytes(500))
    cotside("analyze", tmp_path / "junk.mp4").refused("junk.mp4")


def test_a_missing_extra_is_named():
    code = "import sys; sys.modules['torch'] = None; from cotside.cli import main; sys.exit(main(['train', 'student']))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "cotside: error: this command needs torch: install cotside[train]\n")


def test_a_report_keeps_a_name_as_text_and_spares_its_input(cli, tmp_path):
    path = write_trace(tmp_path / "<b>cot.csv")
    assert cli("analyze", path, "--report", tmp_path / "report.html").code == 0
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;cot.csv" in page
    assert "Median heart rate 120 bpm" in page
    cli("analyze", path, "--report", path).refused("overwritten")


@pytest.mark.slow
def test_the_demo_shows_what_a_subscriber_gets():
    result = cotside("demo", "--seconds", 10)
    assert result.code == 0, result.err
    shown = [row for row in map(str.split, result.out.splitlines()) if row[1:2] == ["ok"]]
    assert float(shown[-1][2]) == pytest.approx(float(shown[-1][3]), abs=2)


@pytest.mark.slow
def test_run_publishes_a_real_face_once_a_second(data, broker, subscriber):
    result = cotside(
        "run", "--source", data / "videos/adult-a.mp4", "--broker", broker.url, "--ward", "nicu", "--bed", "3"
    )
    assert result.code == 0, result.err
    vitals = subscriber.on("vitals")
    readings = [json.loads(message.text) for message in vitals]
    assert [reading["seq"] for reading in readings] == list(range(1, 12))
    assert {(message.topic, message.qos) for message in vitals} == {("cotside/nicu/3/vitals", 1)}
    assert readings[9]["status"] == "ok"
    assert readings[-1]["hr_bpm"] == pytest.approx(76, abs=3)
    assert vitals[-1].at - vitals[0].at > 9  # Played in real time.
    assert len(subscriber.json("waveform")[-1]["samples"]) == 30
    assert subscriber.json("health")[0]["backend"] == "onnxruntime"
    assert subscriber.statuses() == ["online", "stopped"]
