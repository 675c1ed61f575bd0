"""How far one engine's answers are from another's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cotside.engines import Engine
from cotside.engines.contract import INFANT
from cotside.locate.detector import FACE_THRESHOLD, peaks
from cotside.numerics.boxes import iou

BOX_COLUMNS = 7  # Of a detector's cell. Any column after these is the probability of an infant.


def answers(model: str, engine: Engine, inputs: Sequence[np.ndarray], remember: bool = False) -> list[np.ndarray]:
    """For each input, the student's wave or the detector's cells."""
    results = (engine.run(data, remember) for data in inputs)
    return [result["pulse"][0] if model == "student" else _cells(result) for result in results]


def _cells(result: dict[str, np.ndarray]) -> np.ndarray:
    return np.dstack([result[name][0] for name in ("boxes", INFANT) if name in result])


def infant_shifts(expected: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> list[float]:
    """For each face that `expected` is sure of, how far its probability of being an infant's has moved in `given`."""
    shifts: list[float] = []
    for (wanted, _), (offered, _) in zip(expected, given, strict=True):
        best = wanted[:, 0].argmax()
        if wanted[best, 0] >= FACE_THRESHOLD:
            shifts += np.nan_to_num(np.abs(offered - wanted)[best, BOX_COLUMNS:], nan=1).tolist()
    return shifts


def overlaps(expected: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> list[float]:
    """For each face and thorax that `expected` is sure of, its IoU with the best in `given`."""
    found = []
    for first, second in zip(expected, given, strict=True):
        for wanted, offered in zip(first, second, strict=True):
            for box in peaks(wanted[:, :BOX_COLUMNS])[:1]:
                if box.confidence >= FACE_THRESHOLD:
                    rivals = peaks(offered[:, :BOX_COLUMNS]) if np.isfinite(offered).all() else []
                    found.append(max((iou(box, other) for other in rivals), default=0.0))
    return found


def difference(model: str, expected: Sequence[np.ndarray], given: Sequence[np.ndarray]) -> float:
    """From 0 up. For the student, the wave's relative error; for the detector, lost IoU plus the change in its best
    scores and in the probability of an infant.
    """
    first, second = np.array(expected), np.array(given)
    if not np.isfinite(second).all():
        return 1e6
    if model == "student":
        return float(np.linalg.norm(second - first) / (np.linalg.norm(first) + 1e-9))
    scores = np.abs(second[..., 0].max(-1) - first[..., 0].max(-1)).mean()
    return float(
        scores + 1 - np.mean(overlaps(expected, given) or [1.0]) + np.mean(infant_shifts(expected, given) or [0.0])
    )
