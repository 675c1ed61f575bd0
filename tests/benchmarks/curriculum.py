"""Does pretraining help the `edge` student? From tests/: python -m benchmarks.curriculum --data DIR --out DIR

Each arm gets the same counted operations, forward and backward. One that pretrains spends half of them on that.
An interrupted comparison carries on from what is in --out.
"""

import argparse
import logging
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from cotside.engines.bundle import SHIPPED, Models, load_onnx
from cotside.numerics import spectra
from cotside_calibration.evaluation import cases, figures, replay
from cotside_calibration.phantom.traces import occlude
from cotside_training import checkpoints
from cotside_training.data.clips import PhantomClips
from cotside_training.export import export
from cotside_training.job import Job
from cotside_training.loop import train
from cotside_training.recipes.pulse import StudentRecipe
from cotside_training.recipes.student_pretraining import StudentPretraining
from cotside_training.team import Team

FEW_PATIENTS = 16
COVERED = (0.0, 0.25, 0.5, 0.75)
TEST_SEED, TEST_CLIPS = 1 << 41, 300
PRETRAINING = {"supervised only": None, "random masks": {"masks": "random", "curriculum": False}, "full curriculum": {}}


class FewLabels(StudentRecipe):
    """Only the first few phantom patients have a reference, as on a ward."""

    def __init__(self, job, team):
        super().__init__(job, team)
        self.labelled = {
            grid: PhantomClips(job.seed, self.config.frames, grid, self.timings, pulseless=self.pulseless)
            for grid in set(self.grids)
        }

    def draw(self, rng, own, clips_seen, grid, calm=False):
        return [self.labelled[grid].clip(rng, int(rng.integers(FEW_PATIENTS))) for _ in range(self.batch)]


def operations_a_step(recipe, steps=3):
    model = recipe.build()
    with FlopCounterMode(display=False) as counter:
        for step in range(steps):
            recipe.loss(model, step).backward()
    return counter.get_total_flops() / steps


def trained(kind, name, out, operations, data, **options):
    def recipe(**changes):
        return kind(Job(name, out, data=(data,), batch=16, validate_every=100, **options, **changes), Team())

    steps = round(operations / operations_a_step(recipe()))
    print(f"{out}: {steps} steps", file=sys.stderr)
    return train(recipe(steps=steps))


def occluded_clips():
    """The same held-out patients at each level, with the true rate of each clip."""
    phantom, rng = PhantomClips(TEST_SEED, 240, 5, occluded=0.0), np.random.default_rng(0)
    clips = [phantom.clip(rng, number) for number in range(TEST_CLIPS)]
    levels = [[occlude(rng, c.patches, share, True) if share else c.patches for c in clips] for share in COVERED]
    return levels, np.array([spectra.peak_bpm(spectra.power(clip.wave.real)) for clip in clips])


def row(student, levels, true_bpm, traces):
    """Every clip and second counts, sure or not, since only the shipped weights have a calibrated confidence."""
    cells = []
    with closing(Models(load_onnx("detector", SHIPPED / "detector.onnx"), load_onnx("student", student))) as models:
        for clips in levels:
            inputs = (np.ascontiguousarray(clip.transpose(3, 0, 1, 2)[None], np.float32) for clip in clips)
            found = [spectra.peak_bpm(spectra.power(models.student.run(clip)["pulse"][0])) for clip in inputs]
            cells.append(figures.agreement(np.array(found), true_bpm))
        for group in traces:
            seconds = figures.counted(replay.replay(group, ["student"], models))
            cells.append(figures.agreement(*figures.pairs([o for o in seconds if o.guess_bpm is not None])))
    return " | ".join(f"{cell['mae_bpm']:.1f} ({cell['within_5_bpm']:.0%})" for cell in cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the test data (see docs/development.md)")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=1200, help="the budget, in supervised steps")
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cotside_training").setLevel(logging.INFO)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    budget = args.steps * operations_a_step(StudentRecipe(Job("student", args.out, batch=16), Team()))
    students = {}
    for arm, options in PRETRAINING.items():
        folder, start, left = args.out / arm.replace(" ", "-"), None, budget
        if options is not None:
            left = budget / 2
            start = trained(StudentPretraining, "student-pretrain", folder / "pre", left, args.data, **options)
        for labels, kind in ((str(FEW_PATIENTS), FewLabels), ("unlimited", StudentRecipe)):
            best = trained(kind, "student", folder / labels, left, args.data, init=start)
            students[labels, arm] = best.with_name("student.onnx")
            export(checkpoints.load_network(best), students[labels, arm])
    students["unlimited", "shipped (longer training)"] = SHIPPED / "student.onnx"

    real = cases.find_cases([args.data / "traces"])
    tests = *occluded_clips(), [[c for c in real if kind in Path(c.name).name] for kind in ("adult", "macaque")]
    print("| Labelled patients | Training |", *(f"{share:.0%} covered |" for share in COVERED), "Adult | Macaque |")
    for (labels, arm), student in sorted(students.items(), key=lambda item: item[0][0]):
        print(f"| {labels} | {arm} | {row(student, *tests)} |")


if __name__ == "__main__":
    main()
