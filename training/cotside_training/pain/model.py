"""The two classifiers and their fusion. scikit-learn fits them; what is kept is plain arrays, which run no code."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from cotside.errors import InputError
from cotside.files.writing import write_atomically

FORMAT_VERSION = 1
TREES, MAX_DEPTH = 60, 12
SOUND_C = 0.3  # The inverse of the L2 penalty. It is under the usual 1, because a study has few recordings.
FUSION_FOLDS = 3  # The smallest study has three subjects.
MIN_PROBABILITY = 0.01  # It keeps a unanimous branch's log-probability finite.

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Example:
    pulse: np.ndarray
    sound: np.ndarray | None
    subject: str = ""
    pain: bool = False


def fit_forest(features: np.ndarray, labels: np.ndarray) -> Arrays:
    """All trees in one table. A leaf points at itself."""
    forest = RandomForestClassifier(TREES, max_depth=MAX_DEPTH, class_weight="balanced", random_state=0).fit(
        features, labels
    )
    trees = [estimator.tree_ for estimator in forest.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = [
        root + np.where(tree.children_left < 0, np.arange(tree.node_count), [tree.children_left, tree.children_right])
        for root, tree in zip(roots, trees, strict=True)
    ]
    shares = np.concatenate([tree.value[:, 0] for tree in trees])
    return {
        "roots": roots,
        "children": np.hstack(children),
        "feature": np.concatenate([tree.feature for tree in trees]).clip(0),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "share": shares[:, forest.classes_ == 1].sum(1) / shares.sum(1),
    }


def forest_probability(model: Arrays, features: np.ndarray) -> float:
    nodes = model["roots"]
    for _ in range(MAX_DEPTH):
        right = features.astype(np.float32)[model["feature"][nodes]] > model["threshold"][nodes]
        nodes = model["children"][right.astype(int), nodes]
    return float(model["share"][nodes].mean())


def fit_sound(sounds: Sequence[np.ndarray], labels: Sequence[bool]) -> np.ndarray:
    """Logistic weights for raw features, with the bias last. Each piece takes its recording's label."""
    pieces, scaler = np.vstack(sounds), StandardScaler()
    fitted = LogisticRegression(C=SOUND_C, class_weight="balanced", max_iter=2000)
    fitted.fit(scaler.fit_transform(pieces), np.repeat(labels, [len(sound) for sound in sounds]))
    slopes = fitted.coef_[0] / scaler.scale_
    return np.append(slopes, fitted.intercept_[0] - slopes @ scaler.mean_)


def sound_probability(weights: np.ndarray, sound: np.ndarray) -> float:
    return float(np.mean(0.5 + 0.5 * np.tanh(0.5 * (sound @ weights[:-1] + weights[-1]))))


def _fit_branches(examples: Sequence[Example]) -> Arrays:
    model = fit_forest(np.array([e.pulse for e in examples]), np.array([e.pain for e in examples]))
    heard = [(e.sound, e.pain) for e in examples if e.sound is not None]
    if len({pain for _, pain in heard}) == 2:
        model["sound"] = fit_sound([sound for sound, _ in heard], [pain for _, pain in heard])
    return model


def _branch_probabilities(model: Arrays, example: Example) -> tuple[float, float | None]:
    heard = sound_probability(model["sound"], example.sound) if example.sound is not None and "sound" in model else None
    return forest_probability(model, example.pulse), heard


def _log_probabilities(pulse: float, sound: float) -> np.ndarray:
    return np.log(np.maximum([1 - pulse, pulse, 1 - sound, sound], MIN_PROBABILITY))


def fit(examples: Sequence[Example]) -> Arrays:
    """The fusion learns from each branch's answers on subjects that the branch has not seen."""
    model, subjects, rows, labels = _fit_branches(examples), [e.subject for e in examples], [], []
    if "sound" in model and len(set(subjects)) > 1:
        for train, test in GroupKFold(min(FUSION_FOLDS, len(set(subjects)))).split(subjects, groups=subjects):
            inner = _fit_branches([examples[index] for index in train])
            for example in (examples[index] for index in test):
                pulse, sound = _branch_probabilities(inner, example)
                if sound is not None:
                    rows.append(_log_probabilities(pulse, sound))
                    labels.append(example.pain)
    if len(set(labels)) == 2:
        fusion = SVC(kernel="linear", class_weight="balanced").fit(rows, labels)
        model["fusion"] = np.append(fusion.coef_[0], fusion.intercept_[0])
    return model


def predict(model: Arrays, example: Example) -> dict[str, bool | float | None]:
    pulse, sound = _branch_probabilities(model, example)
    if sound is None or "fusion" not in model:
        return {"pain": pulse > 0.5, "pulse_probability": pulse, "sound_probability": None}
    margin = float(_log_probabilities(pulse, sound) @ model["fusion"][:-1] + model["fusion"][-1])
    return {"pain": margin > 0, "pulse_probability": pulse, "sound_probability": sound}


def save(path: Path, model: Arrays, channel: str, embedding: str) -> None:
    content = io.BytesIO()
    np.savez_compressed(
        content, allow_pickle=False, format=FORMAT_VERSION, channel=channel, embedding=embedding, **model
    )
    write_atomically(path, content.getvalue())


def load(path: Path) -> Arrays:
    try:
        with np.load(path, allow_pickle=False) as file:
            model = dict(file)
        if not {"format", "channel", "embedding", "roots", "children", "feature", "threshold", "share"} <= model.keys():
            raise ValueError("arrays are missing")
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or is not a pain model; make one with cotside pain train") from error
    if model["format"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format {model['format']}, and this cotside reads {FORMAT_VERSION}; upgrade cotside"
        )
    return model
