import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier

from cotside.errors import InputError
from cotside.numerics import spectra
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom
from cotside_training.pain import audio, model, pulse, study
from released import FILES
from support import models
from support.training import write_uncompressed

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("pain")]
T_S = np.arange(120) / 30


def squares(bpm, noise, seed=0):
    return 120 + np.sin(2 * np.pi * bpm / 60 * T_S)[:, None] + np.random.default_rng(seed).normal(0, noise, (120, 30))


def sound(crying, rng):
    t_s = np.arange(5 * audio.AUDIO_HZ) / audio.AUDIO_HZ
    pitch = np.cumsum(rng.uniform(380, 520) + 50 * np.sin(4 * t_s)) / audio.AUDIO_HZ
    voice = sum(np.sin(2 * np.pi * k * pitch) / k for k in range(1, 7)) * (np.sin(5 * t_s) > 0)
    return (0.2 * crying * voice + rng.normal(0, 0.02, len(t_s))).astype(np.float32)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Each subject is filmed calm, and in pain with either a fast heart or a cry, so neither branch is enough alone.

    The crying video has the calm one's very pictures. The last subject's videos have no sound.
    """
    folder, rng, rows = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0), ["file,subject,label"]
    for subject in range(6):
        clip = Clip(60 + subject, 5.5, pulse=0.015, melanin=0.3, face_height=0.55, width=168, height=168, noise=0.6)
        calm, fast = (list(Phantom(replace(clip, hr_bpm=rng.normal(bpm, 4)))) for bpm in (118, 160))
        for kind, frames in ({"calm": calm, "fast": fast} | ({"cry": calm} if subject < 5 else {})).items():
            heard = sound(kind == "cry", rng) if subject < 5 else None
            write_uncompressed(folder / f"{subject}-{kind}.mov", frames, heard)
            rows.append(f"{subject}-{kind}.mov,S{subject},{'no pain' if kind == 'calm' else 'Pain'}")
    (folder / "list.csv").write_text("\n".join(rows))
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def examples(cohort):
    """By the kind of video."""
    kinds = [re.search("-(.*)[.]", row)[1] for row in (cohort / "list.csv").read_text().splitlines()[1:]]
    read = study.read_cohort(cohort / "list.csv", models(), "blue", audio.Summary())
    return {wanted: [e for e, kind in zip(read, kinds, strict=True) if kind == wanted] for wanted in set(kinds)}


def test_separation_recovers_a_known_source_that_whitening_alone_does_not():
    rng = np.random.default_rng(1)
    sources = np.column_stack([np.sin(np.arange(2000) * 0.45), rng.laplace(0, 0.5, 2000), rng.uniform(-1.2, 1.2, 2000)])
    mixed = sources @ [[1, 0.6, -0.5], [0.7, -1, 0.6], [0.5, 0.7, 1]]

    def likeness(outputs):
        return np.abs(np.corrcoef(sources[:, 0], outputs.T)[0, 1:]).max()

    assert likeness(pulse.separate(mixed)) > 0.99 > 0.95 > likeness(np.linalg.svd(mixed, full_matrices=False)[0])


def test_selection_passes_over_a_spoilt_patch_and_a_spoilt_clip():
    good = squares(150, 0.3)
    good[:, 4] += 9 * np.sin(2 * np.pi * 1.9 * T_S)
    good[:, 7] = 255
    kept = pulse.steadiest(spectra.band_passed(good, *pulse.BAND_HZ))
    assert (len(kept), 4 in kept, 7 in kept) == (15, False, False)
    spoilt = squares(110, 0.3) + np.random.default_rng(2).normal(0, 12, (120, 1))
    assert pulse.pulse_features(pulse.best_pulse([spoilt, good, good[:, :0]]))[-1] == pytest.approx(150, abs=2)


def test_log_mel_has_the_papers_shape_and_puts_a_tone_in_its_band():
    first, second = audio.log_mel_pieces(np.sin(2 * np.pi * 1000 * np.arange(20 * 16000) / 16000))
    assert first.shape == second.shape == (998, 128)
    assert first.mean(0).argmax() == round(129 * 1000 / 2840) - 1  # 1 kHz is 1000 mel, and 8 kHz is 2840.


def test_the_stored_forest_is_scikit_learns():
    features = np.random.default_rng(0).normal(size=(80, 6))
    labels = features[:, 0] * features[:, 1] > 0
    theirs = RandomForestClassifier(model.TREES, max_depth=model.MAX_DEPTH, class_weight="balanced", random_state=0)
    ours = model.fit_forest(features[:60], labels[:60])
    expected = theirs.fit(features[:60], labels[:60]).predict_proba(features[60:])[:, 1]
    assert [model.forest_probability(ours, row) for row in features[60:]] == pytest.approx(expected)


def test_a_faster_heart_is_found_by_the_pulse_branch_alone(examples):
    figures = study.leave_one_subject_out(examples["calm"] + examples["fast"])
    assert (figures["overall"]["count"], figures["sound"]["count"]) == (12, 10)
    assert min(figures["overall"]["macro"]["f1"], figures["pulse"]["accuracy"]) >= 0.9
    assert figures["sound"]["accuracy"] <= 0.7


def test_a_cry_is_found_by_the_sound_branch_alone(examples):
    figures = study.leave_one_subject_out(examples["calm"][:5] + examples["cry"])
    assert min(figures["overall"]["macro"]["f1"], figures["sound"]["accuracy"]) >= 0.9
    assert figures["pulse"]["accuracy"] == 0.5


def test_shuffled_labels_fall_to_chance(examples, monkeypatch):
    monkeypatch.setattr(model, "TREES", 10)  # Enough to learn the labels by heart, were a subject on both sides.
    planted, accuracies = examples["calm"] + examples["fast"], []
    for seed in range(5):
        labels = np.random.default_rng(seed).permutation([example.pain for example in planted]).tolist()
        shuffled = [replace(example, pain=label) for example, label in zip(planted, labels, strict=True)]
        accuracies.append(study.leave_one_subject_out(shuffled)["overall"]["accuracy"])
    assert np.mean(accuracies) < 0.65


def test_train_and_predict_through_a_swin(cli, cohort, tmp_path):
    from transformers import SwinConfig, SwinModel

    torch.manual_seed(0)
    SwinModel(SwinConfig(image_size=64, embed_dim=16, depths=[1, 1], num_heads=[2, 2], window_size=4)).save_pretrained(
        tmp_path / "swin"
    )
    header, *rows = (cohort / "list.csv").read_text().splitlines()
    (listing := cohort / "few.csv").write_text("\n".join([header, *(row for row in rows[:12] if "fast" not in row)]))
    fitted, with_swin = tmp_path / "m.npz", ("--swin", tmp_path / "swin")
    assert json.loads(cli("pain", "train", listing, "--out", fitted, *with_swin).out)["uses_sound"]
    crying, calm, silent = (
        json.loads(cli("pain", "predict", cohort / f"{name}.mov", "--model", fitted, *with_swin).out)
        for name in ("4-cry", "4-calm", "5-calm")
    )
    assert (crying["pain"], calm["pain"]) == (True, False)
    assert crying["sound_probability"] > 0.5 > calm["sound_probability"]
    assert (silent["pain"], silent["sound_probability"]) == (silent["pulse_probability"] > 0.5, None)
    assert "same --swin" in cli("pain", "predict", cohort / "4-cry.mov", "--model", fitted).err


def test_a_video_with_no_sound_is_judged_by_its_pulse(examples):
    fitted = model.fit(examples["calm"][:5] + examples["fast"][:5])
    answers = [model.predict(fitted, examples[kind][5]) for kind in ("calm", "fast")]
    assert [(answer["pain"], answer["sound_probability"]) for answer in answers] == [(False, None), (True, None)]


def test_no_model_no_prediction_and_no_pickle(cli, tmp_path):
    (video := tmp_path / "cot.mkv").touch()
    cli("pain", "predict", video).refused("no pain model is shipped")
    with np.load(FILES / "pain.npz") as whole:
        np.savez(tmp_path / "m.npz", **whole, pickled=np.array([{}]))
    with pytest.raises(InputError, match="not a pain model"):
        model.load(tmp_path / "m.npz")
    (tmp_path / "list.csv").write_text(f"file,subject,label\n{video},a,ouch\n")
    cli("pain", "eval", tmp_path / "list.csv").refused("line 2", "ouch")


def test_cry_detection_on_real_sound(cli, data):
    figures = json.loads(
        cli("pain", "cry", data / "audio/esc10/labels.csv", "--outside", data / "audio/donateacry/labels.csv").out
    )
    assert figures["folds"]["macro"]["f1"] > 0.8
    assert figures["outside"]["cries_found"] > 0.7
