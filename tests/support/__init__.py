"""Helpers for the tests."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from cotside import Monitor
from cotside.engines.bundle import load_models
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom

ROOT = Path(__file__).parents[2]
COTSIDE = (sys.executable, "-m", "cotside")


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("REQUIRE_ALL_PARTS") else pytest.skip)(reason)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.03)
    return result


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]

    def refused(self, *words, code=2):
        """Assert one line that names the cause."""
        assert self.code == code, self.err
        assert len(self.err.splitlines()) == 1, self.err
        assert all(word in self.err for word in words), self.err


def cotside(*arguments, env=None, cwd=None, timeout=300):
    done = subprocess.run(
        [*COTSIDE, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=timeout,
    )
    return Result(done.returncode, done.stdout, done.stderr)


models = cache(load_models)


def read(frames, **options):
    return list(Monitor(bundle=models(), **options).run(frames))


def read_clip(method="fused", **clip):
    phantom = Phantom(Clip(**clip))
    return read(phantom, method=method), phantom.physiology


def rates(readings):
    return [reading.hr_bpm for reading in readings if reading.hr_bpm is not None]


def errors(readings, physiology):
    return np.array(
        [abs(r.hr_bpm - physiology.hr_bpm(max(0, r.t_s - 8), r.t_s)) for r in readings if r.hr_bpm is not None]
    )


def trace_rows(bpm=120.0, seconds=12, fps=30, seed=0):
    """(time, r, g, b) of pulsing skin, made without the phantom."""
    t_s = np.arange(round(seconds * fps) + 1) / fps
    pulse = np.sin(2 * np.pi * bpm / 60 * t_s)[:, None] * [0.33, 0.77, 0.53]
    colour = [190, 140, 120] * (1 + 0.004 * pulse) + np.random.default_rng(seed).normal(0, 0.04, pulse.shape)
    return np.column_stack([t_s, colour])


def write_csv(path, header, rows):
    np.savetxt(path, rows, "%.5f", ",", header=header, comments="")
    return path


def write_trace(path, **options):
    return write_csv(path, "time_s,r,g,b", trace_rows(**options))
