"""From a list of labelled recordings to examples, and from examples to figures."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import precision_recall_fscore_support

from cotside.cameras.video import VideoFile
from cotside.engines.bundle import Models
from cotside.errors import InputError
from cotside.files.tables import column_name, read_records
from cotside.files.text import require_file
from cotside_training.pain import audio, model, pulse
from cotside_training.pain.model import Example

log = logging.getLogger(__name__)

LABELS = {"pain": True, "1": True, "no_pain": False, "nopain": False, "0": False}
MIN_SUBJECTS = 3  # With one subject left out, the fusion still needs two: one to fit the branches, one to try them on.


def read_example(path: Path, models: Models, channel: str, embed: audio.Summary | audio.Swin) -> Example:
    with VideoFile(path) as frames:
        best = pulse.best_pulse(pulse.forehead_clips(frames, models, channel))
    if best is None:
        raise InputError(f"{path} never shows a bare forehead for four seconds on end; use another recording")
    return Example(pulse.pulse_features(best), audio.sound_features(path, embed))


def read_cohort(listing: Path, models: Models, channel: str, embed: audio.Summary | audio.Swin) -> list[Example]:
    """The whole list is checked before any video is read. A video with no pulse to read is named and left out."""
    rows: dict[Path, tuple[str, bool]] = {}
    for line, record in read_records(listing, ("file", "subject", "label")):
        path = (listing.parent / record["file"].replace("\\", "/")).resolve()
        if (label := LABELS.get(column_name(record["label"]))) is None or record["label"].startswith("-"):
            raise InputError(
                f"{listing}, line {line}: the label {record['label']!r} must be pain or no_pain, or 1 or 0"
            )
        if path in rows:
            raise InputError(f"{listing}, line {line}, lists {record['file']} again; remove one")
        require_file(path)
        rows[path] = column_name(record["subject"]), label  # S01 and s01 must not end up on both sides of a split.
    examples = []
    for number, (path, (subject, pain)) in enumerate(rows.items(), 1):
        log.info("%d of %d: %s", number, len(rows), path.name)
        try:
            examples.append(replace(read_example(path, models, channel, embed), subject=subject, pain=pain))
        except InputError as error:
            log.warning("warning: left out: %s", error)
    if len({e.subject for e in examples}) < MIN_SUBJECTS or len({e.pain for e in examples}) < 2:
        raise InputError(f"{listing} needs readable videos of both labels, from {MIN_SUBJECTS} subjects or more")
    return examples


def scores(true: Sequence[bool], predicted: Sequence[bool]) -> dict[str, Any]:
    figures: dict[str, Any] = {"count": len(true), "accuracy": float(np.mean(np.equal(true, predicted)))}
    for average in ("macro", "weighted"):
        values = precision_recall_fscore_support(
            true, predicted, labels=[False, True], average=average, zero_division=0
        )
        figures[average] = dict(zip(("precision", "recall", "f1"), map(float, values[:3]), strict=True))
    return figures


def leave_one_subject_out(examples: Sequence[Example]) -> dict[str, Any]:
    results: dict[str, list[tuple[bool, bool]]] = {"overall": [], "pulse": [], "sound": []}
    for subject in sorted({example.subject for example in examples}):
        fitted = model.fit([example for example in examples if example.subject != subject])
        for example in (example for example in examples if example.subject == subject):
            answer = model.predict(fitted, example)
            results["overall"].append((example.pain, bool(answer["pain"])))
            for branch in ("pulse", "sound"):
                if (probability := answer[f"{branch}_probability"]) is not None:
                    results[branch].append((example.pain, probability > 0.5))
    return {name: scores(*zip(*pairs, strict=True)) if pairs else None for name, pairs in results.items()}


def cry_detection(folds_list: Path, outside: Path | None, embed: audio.Summary | audio.Swin) -> dict[str, Any]:
    """The audio branch as a detector of crying, which is not pain: by the list's own folds, then on other cries."""

    def read_sounds(listing: Path, columns: Sequence[str]) -> list[tuple[np.ndarray, dict[str, str]]]:
        found = [
            (audio.sound_features(listing.parent / row["file"], embed), row)
            for _, row in read_records(listing, columns)
        ]
        return [(sound, row) for sound, row in found if sound is not None]

    def fit(part: Sequence[tuple[np.ndarray, dict[str, str]]]) -> np.ndarray:
        cries = ["cry" in row["label"].lower() for _, row in part]
        if len(set(cries)) < 2:
            raise InputError(f"{folds_list} needs cries (a label with 'cry' in it) and other sounds, in several folds")
        return model.fit_sound([sound for sound, _ in part], cries)

    sounds, pairs = read_sounds(folds_list, ("file", "label", "fold")), []
    whole = fit(sounds)
    for fold in sorted({row["fold"] for _, row in sounds}):
        weights = fit([item for item in sounds if item[1]["fold"] != fold])
        pairs += [
            ("cry" in row["label"].lower(), model.sound_probability(weights, s) > 0.5)
            for s, row in sounds
            if row["fold"] == fold
        ]
    true, predicted = np.array(pairs).T
    figures = scores(true, predicted) | {
        "cries_found": float(predicted[true].mean()),
        "false_cries": float(predicted[~true].mean()),
    }
    outside_sounds = read_sounds(outside, ("file",)) if outside else []
    others = [model.sound_probability(whole, sound) > 0.5 for sound, _ in outside_sounds]
    return {
        "folds": figures,
        "outside": {"count": len(others), "cries_found": float(np.mean(others))} if others else None,
    }
