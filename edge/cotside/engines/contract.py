"""The tensors that a detector and a student must have (see docs/models.md)."""

from __future__ import annotations

from cotside.engines import NEXT_STATE, STATE, Engine
from cotside.errors import InputError

MODELS = ("detector", "student")
INFANT = "infant"  # The detector's optional output. Without it, no infant is told from an adult.
CONTRACTS = {
    "detector": "image (1, 4, S, S) and state in; boxes (1, 2, N, 7), next_state, shaped like state, and optionally "
    "infant (1, 2, N) out",
    "student": "clip (1, 3, T, G, G) with T from 120 to 480 in; pulse (1, T) out",
}


def check_contract(model: str, engine: Engine, name: object) -> None:
    inputs, outputs = dict(engine.inputs), dict(engine.outputs)
    if model == "detector":
        image, boxes = inputs.get("image", ()), outputs.get("boxes", ())
        fits = (
            len(image) == len(boxes) == 4
            and inputs == {"image": (1, 4, image[2], image[2]), STATE: outputs.get(NEXT_STATE)}
            and boxes == (1, 2, boxes[2], 7)
            and outputs.get(INFANT, boxes[:3]) == boxes[:3]
        )
    else:
        clip = inputs.get("clip", ())
        fits = (
            len(clip) == 5
            and inputs == {"clip": (1, 3, clip[2], clip[3], clip[3])}
            and outputs.get("pulse") == (1, clip[2])
            and 120 <= clip[2] <= 480
        )
    if not fits:
        raise InputError(f"{name} takes {inputs} and gives {outputs}, but a {model} must have {CONTRACTS[model]}")
