"""The alarms raised on patients who are well: a restless phantom, and real resting adults.

From tests/: python -m benchmarks.false_alarms DATA_FOLDER
"""

import argparse
import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from cotside import open_source
from cotside.settings import Settings
from cotside.stay.alarms import PRIORITIES, Alarms
from cotside_calibration.phantom.clips import Clip, Visitor
from cotside_calibration.phantom.conditions import Motion, Night, random_light, random_motion
from cotside_calibration.phantom.video import Phantom
from support import read

CLIP_S = 120
ADULTS = ("traces/adult-ubfc.csv", "traces/adult-vicar.csv", "traces/lgi-?-resting.csv", "videos/adult-?.mp4")


def restless(seed):
    """A neonate who stirs, in a changing light, and to whom something happens halfway."""
    rng = np.random.default_rng([seed, 16])
    at_s = rng.uniform(30, 70)
    happenings = (
        {"motion": replace(random_motion(rng), jerks_a_minute=15)},
        {"visitor": Visitor("hand", at_s, until_s=at_s + 25)},
        {"visitor": Visitor("hand-on-chest", at_s, until_s=at_s + 25)},
        {"visitor": Visitor("leaning", at_s, until_s=at_s + 25)},
        {"cover": "face", "cover_from_s": at_s},
        {"night": Night(from_s=at_s, until_s=at_s + 35)},
    )
    clip = Clip(
        seed, CLIP_S, hr_bpm=rng.uniform(120, 175), rr_bpm=rng.uniform(35, 60), variability=0.015,
        light=replace(random_light(rng), steps_a_minute=2), motion=Motion(jerks_a_minute=3),
        depth=bool(rng.integers(2)), width=224, height=168, fps=15,
    )  # fmt: skip
    return Phantom(replace(clip, **happenings[seed % len(happenings)]))


def tally(recordings, age):
    seconds, raised, serious = Counter(), Counter(), []
    for name, frames in recordings:
        alarms = Alarms(Settings(age=age).alarm_limits())
        for reading in read(frames, age=age):
            before = set(alarms.active)
            alarms.update(reading)
            seconds.update(
                all=1, with_rate=int(reading.hr_bpm is not None), armed=int(reading.pulse_state != "unknown")
            )
            for kind in alarms.active.keys() - before:
                raised[kind] += 1
                if PRIORITIES[kind] != "low":
                    serious.append(f"{kind} in {name} at {reading.t_s:g} s")
    return {"seconds": seconds, "raised": raised, "medium_or_high": serious}


def adults(data):
    for path in (path for pattern in ADULTS for path in sorted(data.glob(pattern))):
        with open_source(path) as source:
            yield path.name, source


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=int, default=60, help="of the phantom")
    options = parser.parse_args()
    phantoms = ((f"seed {seed}", restless(seed)) for seed in range(options.minutes * 60 // CLIP_S))
    print(json.dumps({"adults": tally(adults(options.data), "adult")}), flush=True)
    print(json.dumps({"phantom": tally(phantoms, "neonate")}))
