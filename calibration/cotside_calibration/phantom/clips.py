"""What happens in a phantom clip. `video.Phantom` renders it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cotside_calibration.phantom.conditions import Light, Motion
from cotside_calibration.phantom.physiology import Fall, Physiology, Timing, make_physiology
from cotside_calibration.phantom.scenes import Pose


@dataclass(frozen=True)
class Visitor:
    """A carer, with a pulse of their own."""

    part: Literal["face", "hand"]  # The face is beside the patient; the hand is on the patient's face.
    from_s: float
    hr_bpm: float = 72.0


@dataclass(frozen=True)
class Clip:
    """The seed settles whatever is left as None, and all the detail."""

    seed: int = 0
    seconds: float = 20.0
    # The patient. A photograph has neither pulse nor breath, and moves as one with its background.
    subject: Literal["patient", "photograph", "empty"] = "patient"
    hr_bpm: float = 140.0
    rr_bpm: float = 45.0
    variability: float = 0.006
    timing: Timing | None = None
    fall: Fall | None = None
    pause_s: tuple[float, float] | None = None  # The chest is still between these times.
    leaves_s: float | None = None
    melanin: float | None = None
    pulse: float = 0.004  # Amplitude in green, as a fraction, for pale skin.
    chest_mm: float = 2.0  # In depth.
    chest_shift: float = 0.02  # In the picture, in face widths.
    # The scene.
    face_height: float = 0.3  # As a share of the frame's.
    angle_deg: float | None = None
    pose: Pose = field(default_factory=Pose)
    occlusion: str | None = None  # One of `occlusions.OCCLUSIONS`.
    cover: Literal["half-face", "face", "all-but-limb"] | None = None
    cover_from_s: float = 0.0
    visitor: Visitor | None = None
    light: Light = field(default_factory=Light)
    motion: Motion = field(default_factory=Motion)
    # The camera.
    width: int = 320
    height: int = 240
    fps: float = 30.0
    dropped: float = 0.0
    jitter_s: float = 0.0
    noise: float = 1.5  # Grey levels.
    jpeg_quality: int | None = None
    depth: bool = False
    depth_noise_mm: float = 1.5
    depth_invalid: float = 0.03

    def physiology(self) -> Physiology:
        rng = np.random.default_rng([self.seed, 6])
        return make_physiology(
            rng,
            self.seconds,
            self.hr_bpm,
            self.rr_bpm,
            variability=self.variability,
            fall=self.fall,
            pause_s=self.pause_s,
            timing=self.timing,
        )
