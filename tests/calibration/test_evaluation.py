import json

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.heart.confidence import TERMS, Calibration, dump_calibration, load_calibration, load_weights
from cotside.numerics.boxes import Box
from cotside_calibration.confidence import fit_logistic
from cotside_calibration.evaluation.detection import average_precision, temporal_iou
from cotside_calibration.evaluation.figures import agreement, calibration_error, too_little_data
from cotside_calibration.evaluation.references import find_beats, from_samples, read_reference, true_rate
from cotside_calibration.phantom.physiology import make_physiology
from support import trace_rows, write_csv, write_trace

T_S = np.arange(0, 30, 0.004)


def rate_file(path, bpm, seconds):
    return write_csv(path, "time_s,hr_bpm", [(t_s, bpm) for t_s in range(seconds + 1)])


def test_agreement_against_figures_worked_by_hand():
    figures = agreement(np.array([62.0, 96, 170]), np.array([60.0, 100, 150]))
    assert figures.pop("limits_bpm") == pytest.approx([6 - 1.96 * 156**0.5, 6 + 1.96 * 156**0.5])
    expected = {
        "mae_bpm": 26 / 3,
        "rmse_bpm": 140**0.5,
        "mre": 0.06889,
        "r": 4926.67 / (6098.67 * 4066.67) ** 0.5,
        "bias_bpm": 6,
        "within_5_bpm": 2 / 3,
        "within_ec13": 2 / 3,
    }
    assert figures == pytest.approx(expected, abs=1e-4)


def test_calibration_error_worked_by_hand():
    assert calibration_error(np.array([0.95, 0.95, 0.25, 0.25]), np.array([1, 0, 0, 0])) == pytest.approx(0.35)


def test_detection_figures_worked_by_hand():
    here, there = Box(0, 0, 2, 2), Box(9, 9, 2, 2)
    found = [Box(0, 0, 2, 2, 0, 0.9), Box(0, 0, 2, 2, 0, 0.8), Box(0, 0, 2, 2, 0, 0.7), None]
    assert average_precision(found, [here, there, here, here]) == pytest.approx((1 + 2 / 3) / 4)
    assert temporal_iou([None, here, Box(1, 0, 2, 2), None]) == pytest.approx([1 / 3, 0], abs=1e-4)


@given(st.floats(35, 245), st.integers(0, 99), st.sampled_from([-1, 1]), st.sampled_from(["ppg", "ecg"]))
def test_a_waveform_gives_its_rate_either_way_up(bpm, seed, sign, kind):
    rng = np.random.default_rng(seed)
    body = make_physiology(rng, 30, bpm, 20, variability=0.03)
    beat = body.beat_count(T_S) % 1
    since_s = beat * 60 / bpm
    shapes = {
        "ppg": np.exp(-(((beat - 0.25) / np.where(beat < 0.25, 0.1, 0.3)) ** 2))
        + 0.2 * np.exp(-(((beat - 0.6) / 0.08) ** 2)),
        "ecg": np.exp(-(((since_s - 0.05) / 0.012) ** 2)) + 0.35 * np.exp(-(((beat - 0.55) / 0.12) ** 2)),
    }
    values = sign * shapes[kind] + 0.3 * np.sin(T_S) + rng.normal(0, 0.01, len(T_S))
    assert from_samples(kind, T_S, values, "test")(10, 18) == pytest.approx(body.hr_bpm(10, 18), abs=0.6)


def test_real_references(data):
    assert read_reference(data / "videos/adult-a.reference.csv")(0, 11.7) == pytest.approx(76, abs=1)
    for path in sorted((data / "preterm").glob("*0.npz")):
        with np.load(path) as file:
            beats_s = file["beat_times_s"][(file["beat_times_s"] > 20) & (file["beat_times_s"] < 60)]
            reference = from_samples("ecg", np.arange(len(file["ecg"])) / file["fs_ecg"], file["ecg"], path)
        assert reference(20, 60) == pytest.approx(60 / np.diff(beats_s).mean(), abs=1)


def test_eval_by_method_and_subgroup_with_a_report(cli, tmp_path):
    for name, bpm, true_bpm in (("a", 120, 120), ("b", 80, 90)):
        write_trace(tmp_path / f"{name}.csv", bpm=bpm, seconds=20)
        rate_file(tmp_path / f"{name}.reference.csv", true_bpm, 20)
    (tmp_path / "groups.csv").write_text("File;Skin\na;<i>pale\nb.csv;dark\n")
    arguments = ("--groups", tmp_path / "groups.csv", "--report", tmp_path / "r.html", "--format", "json")
    methods = json.loads(cli("eval", tmp_path, "--method", "fused", "--method", "chrom", *arguments).out)["methods"]
    for figures in (methods["fused"], methods["chrom"]):
        assert (figures["seconds"], figures["coverage"], figures["within_ec13"]) == (20, 1, 0.5)
        assert figures["subgroups"]["skin"]["dark"]["bias_bpm"] == pytest.approx(-10, abs=0.5)
    assert {kind: count for kind, count in methods["fused"]["neonatal_alarms"].items() if count} == {"bradycardia": 1}
    page = (tmp_path / "r.html").read_text()
    assert page.count("<img") == 3
    assert "&lt;i&gt;pale" in page
    assert "http" not in page.replace("data:image/svg+xml;base64", "").split("<img")[0]


@pytest.mark.slow
def test_the_ubfc_and_pure_layouts(cli, tmp_path, frames, video):
    t_s = np.arange(0, 13, 1 / 60)
    ppg = np.sin(2 * np.pi * 140 / 60 * t_s)
    for folder in ("subject1", "5-gt", "01-01/01-01"):
        (tmp_path / folder).mkdir(parents=True)
    for folder in ("subject1", "5-gt"):
        (tmp_path / folder / "vid.avi").write_bytes(video.read_bytes())
    np.savetxt(tmp_path / "subject1/ground_truth.txt", [ppg, 0 * ppg, t_s])
    np.savetxt(tmp_path / "5-gt/gtdump.xmp", np.column_stack([1000 * t_s, 0 * ppg, 0 * ppg, ppg]), delimiter=",")
    start_ns = 1392643993642815000
    for frame in frames:
        cv2.imwrite(
            str(tmp_path / f"01-01/01-01/Image{start_ns + round(frame.t_s * 1e9)}.png"), frame.colour[..., ::-1]
        )
    samples = [
        {"Timestamp": start_ns + round(t * 1e9), "Value": {"waveform": value}}
        for t, value in zip(t_s, ppg, strict=True)
    ]
    (tmp_path / "01-01/01-01.json").write_text(json.dumps({"/FullPackage": samples}))
    figures = json.loads(cli("eval", tmp_path, "--format", "json").out)["methods"]["fused"]
    assert len(figures["recordings"]) == 3
    assert figures["statuses"]["ok"] >= 9
    assert figures["reliability"][-1]["right"] == 1


def test_eval_names_a_recording_without_a_reference(cli, tmp_path):
    cli("eval", write_trace(tmp_path / "a.csv")).refused("a.reference.csv")
    write_csv(tmp_path / "a.reference.csv", "time_s,hr_bpm", [(900, 100), (901, 100)])
    cli("eval", tmp_path / "a.csv").refused("same moment")


def test_the_fit_recovers_known_weights():
    rng = np.random.default_rng(0)
    features = rng.normal(3, 2, (20000, 2))
    right = rng.random(20000) < 1 / (1 + np.exp(-(features @ [1, -0.5] - 1)))
    assert fit_logistic(features, right, np.zeros(3), 1) == pytest.approx([1, -0.5, -1], abs=0.08)


def test_a_site_where_rates_are_often_wrong_gets_a_lower_confidence(cli, tmp_path):
    (site := tmp_path / "site").mkdir()
    for number in range(6):
        write_trace(site / f"{number}.csv", seconds=30, seed=number)
        rate_file(site / f"{number}.reference.csv", 120 if number % 2 else 135, 30)
    figures = json.loads(cli("calibrate", "confidence", site, "--out", out := tmp_path / "site.json").out)["fused"]
    assert figures["calibration_error_before"] > 0.4
    assert list(load_weights(out)) == ["fused"]
    last = cli("analyze", site / "0.csv", "--confidence", out, "--format", "jsonl").lines[-1]
    assert (last["hr_bpm"], last["hr_confidence"]) == (None, pytest.approx(0.5, abs=0.2))


def test_the_truth_is_one_window_even_in_a_sudden_change():
    assert true_rate(from_samples("hr_bpm", T_S, np.where(T_S < 16, 150.0, 70), "test"), 20) == pytest.approx(
        110, abs=3
    )


def test_one_jolt_of_the_probe_does_not_turn_a_reference_over():
    beat = T_S % 1
    ppg = np.exp(-(((beat - 0.25) / np.where(beat < 0.25, 0.08, 0.3)) ** 2)) - 40 * (T_S > 25)
    assert find_beats("ppg", T_S, ppg)[1:20] % 1 == pytest.approx(0.19, abs=0.04)


def test_each_method_is_also_scored_ungated_in_its_papers_band_and_window(cli, tmp_path):
    for name, bpm in (("inside", 130), ("outside", 80)):
        write_trace(tmp_path / f"{name}.csv", bpm=bpm, seconds=64, fps=15)
        rate_file(tmp_path / f"{name}.reference.csv", bpm, 64)
    never = dict.fromkeys(("evm-vote", "pos-welch"), np.append(np.zeros(len(TERMS) - 1), -30))
    (path := tmp_path / "never.json").write_text(dump_calibration(Calibration(never)))
    arguments = ("--method", "evm-vote", "--method", "pos-welch", "--confidence", path, "--format", "json")
    methods = json.loads(cli("eval", tmp_path, *arguments).out)["methods"]
    for method, seconds in (("evm-vote", 5), ("pos-welch", 10)):
        paper = methods[method]["as_in_paper"]
        assert (methods[method]["coverage"], paper["window_s"], paper["seconds"], paper["coverage"]) == (
            0,
            60,
            seconds,
            1,
        )
        assert paper["mae_bpm"] < 1


def test_eval_warns_of_each_figure_that_has_too_little_data(cli, tmp_path):
    write_trace(tmp_path / "a.csv", seconds=20)
    rate_file(tmp_path / "a.reference.csv", 120, 20)
    result = cli("eval", tmp_path, "--format", "json")
    assert "too little data for its errors (10 s" in result.err
    figures = json.loads(result.out)["methods"]["fused"]
    plenty = {"seconds": 600, "coverage": 0.5}
    enough = figures | plenty | {"as_in_paper": plenty, "subgroups": {}, "reliability": [{"count": 600}]}
    assert "1 of the 3 recordings" in too_little_data("fused", enough)[0]
    assert too_little_data("fused", enough | {"recordings": dict.fromkeys("abc")}) == []


def test_eval_takes_a_folder_of_frames_with_its_rate(cli, tmp_path, frames, caplog):
    (folder := tmp_path / "bed.3").mkdir()
    for number, frame in enumerate(frames):
        cv2.imwrite(str(folder / f"frame{number}.bmp"), frame.colour[..., ::-1])
    rate_file(tmp_path / "bed.3.reference.csv", 140, 10)
    cli("eval", folder).refused("--fps")
    result = cli("eval", tmp_path, "--fps", 30, "--age", "neonate", "--format", "json")
    assert "30 frames a second" in caplog.text
    assert json.loads(result.out)["methods"]["fused"]["as_in_paper"]["mae_bpm"] < 2


def test_infrared_recordings_refit_only_the_infrared_confidence(cli, tmp_path):
    (site := tmp_path / "site").mkdir()
    for number in range(3):
        write_csv(site / f"{number}.csv", "time_s,ir", trace_rows(seconds=26, seed=number)[:, [0, 2]])
        rate_file(site / f"{number}.reference.csv", 120, 26)
    figures = json.loads(cli("calibrate", "confidence", site, "--out", out := tmp_path / "site.json").out)
    fitted = load_calibration(out)
    assert (list(figures), list(fitted.infrared), fitted.colour) == (["fused, infrared"], ["fused"], {})
    assert fitted.students["fused"] == load_calibration().students["fused"]
