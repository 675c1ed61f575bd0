import subprocess
import sys

import numpy as np
import pytest
import torch

from cotside.errors import InputError
from cotside_calibration.phantom.traces import occlude
from cotside_training import checkpoints
from cotside_training.job import RECIPES
from cotside_training.loop import train
from cotside_training.losses import policy_loss
from cotside_training.models.masking import as_flags, draw_mask
from cotside_training.models.presets import make
from cotside_training.recipes.student_pretraining import stage
from cotside_training.running import KINDS
from cotside_training.saliency import saliency
from cotside_training.teachers import PulseTeacher
from support import ROOT, trace_rows
from support.training import flags, recipe, trained, write_image_encoder

STUDENT = ROOT / "training/checkpoints/student.pt"


def options(name, folder):
    return {"teacher": write_image_encoder(folder / "encoder.onnx")} if name == "detector-umt" else {}


def face(frames=240, grid=5, bpm=120.0):
    colours = trace_rows(bpm)[:frames, None, None, 1:]
    return (colours + np.random.default_rng(0).normal(0, 0.2, (frames, grid, grid, 3))).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "steps", "batch"),
    [
        ("detector", 60, 8),
        ("detector-mae", 80, 8),
        ("detector-umt", 40, 4),
        ("teacher", 150, 8),
        ("hybrid", 160, 4),
        ("student-pretrain", 60, 4),
        ("student", 60, 8),
    ],
)
def test_each_recipe_learns(tmp_path, name, steps, batch):
    saved = trained(name, tmp_path / "run", steps=steps, batch=batch, **options(name, tmp_path))
    assert saved["validation"]["loss"] < 0.85 * saved["validation_before"]["loss"]


@pytest.mark.parametrize("name", RECIPES)
def test_each_thesis_recipe_trains_all_its_weights_in_mixed_precision(tmp_path, name):
    made = recipe(name, tmp_path, "thesis", batch=2, **options(name, tmp_path))
    model = made.build()
    with torch.autocast("cpu", torch.bfloat16):
        loss = made.loss(model, 0)
    loss.backward()
    gradients = [weight.grad for weight in model["network"].parameters() if weight.grad is not None]
    assert len(gradients) > 0.7 * len(list(model["network"].parameters()))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize(
    ("name", "precision"), [("detector", "fp32"), ("student-pretrain", "fp32"), ("student", "fp16")]
)
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, name, precision):
    class Interrupted(KINDS[name]):
        def loss(self, model, step):
            if step == 7:
                raise KeyboardInterrupt
            return super().loss(model, step)

    def run(folder, **changes):
        batch = 6 if name == "detector" else 1
        train(recipe(name, tmp_path / folder, steps=12, batch=batch, validate_every=6, precision=precision, **changes))
        return checkpoints.load(tmp_path / folder / "last.pt")["states"][:2]

    with pytest.raises(KeyboardInterrupt):
        run("broken", kind=Interrupted)
    torch.testing.assert_close(run("broken"), run("whole"), atol=0, rtol=0)
    with pytest.raises(InputError, match="differs in its seed"):
        run("whole", seed=1)


def test_two_processes_train_under_torchrun_on_the_mean_of_their_gradients(tmp_path):
    command = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command += [
        "-m",
        "cotside",
        "train",
        "detector-mae",
        *flags("detector"),
        "--steps=1",
        "--batch=2",
        f"--out={tmp_path}",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout == f"{tmp_path / 'best.pt'}\n", done.stderr

    alone = recipe("detector-mae", tmp_path, batch=2)
    torch.manual_seed(0)
    model = alone.build()
    for rank in range(2):
        alone.team = type(alone.team)(rank)
        torch.manual_seed(int(alone.rng(0, 2).integers(1 << 62)))
        alone.loss(model, 0).backward()
    first = next(model.parameters()).grad.flatten()
    momentum = checkpoints.load(tmp_path / "last.pt")["states"][2]["state"][0]["exp_avg"].flatten()
    assert torch.cosine_similarity(first, momentum, 0) > 0.9999


def test_the_masking_network_learns_to_hide_the_patches_that_matter():
    """Only the top row pulses, so the student fails when it is hidden. By chance a patch is hidden 76% of the time."""
    torch.manual_seed(0)
    student, patches = checkpoints.load_network(STUDENT), face()
    patches[:, 1:] = np.random.default_rng(1).normal(90, 0.5, patches[:, 1:].shape)
    clip = torch.from_numpy(patches).permute(3, 0, 1, 2)[None]
    masker, decoder, taught = student.masker(), student.decoder(), PulseTeacher("pos", "cpu")(clip[..., :1, :])
    optimizer = torch.optim.AdamW(masker.parameters(), 5e-3)

    def top_row_hidden():
        return as_flags(draw_mask(masker(student.describe(clip)).expand(2000, -1), 0.75)[1], 25)[:, :5].float().mean()

    before = top_row_hidden()
    for _ in range(25):
        importance = masker(student.describe(clip))
        visible, hidden = draw_mask(importance.expand(6, -1, -1), 0.75)
        with torch.no_grad():
            pulse, _ = student.masked(clip.expand(6, -1, -1, -1, -1), visible[:, 0], hidden[:, 0], decoder)
        optimizer.zero_grad()
        policy_loss(importance, visible, 1 - torch.cosine_similarity(pulse, taught).abs()[:, None]).backward()
        optimizer.step()
    assert before < 0.76 < 0.9 < top_row_hidden()


def test_the_student_and_the_masking_network_have_separate_gradients(tmp_path):
    made = recipe("student-pretrain", tmp_path, batch=2)
    model = made.build()
    own, masker = made.learners(model)
    made.loss(model, 0).backward()
    assert masker.constant
    assert {id(weight) for weight in masker.parameters} == {id(weight) for weight in model["masker"].parameters()}
    assert not {id(weight) for weight in masker.parameters} & {id(weight) for weight in own.parameters}
    assert model["masker"].importance[-1].weight.grad.abs().sum() > 0


def test_gumbel_top_k_with_equal_scores_is_chance():
    torch.manual_seed(0)
    visible, hidden = draw_mask(torch.zeros(4000, 20), 0.75)
    assert (as_flags(visible, 20) ^ as_flags(hidden, 20)).all()
    assert as_flags(hidden, 20).float().mean(0).tolist() == pytest.approx([0.75] * 20, abs=0.03)


def test_the_curriculum_is_clean_then_occluded_then_the_ward():
    stages = [value for epoch in (0, 599, 700, 1000, 1600) for value in stage(epoch / 2400)]
    assert stages == pytest.approx([0, 0, 0, 0, 0, 0, 0, 0.25, 0.25, 0, 0.5, 0.4, 1, 0, 0])


@pytest.mark.parametrize("share", [0.1, 0.4, 0.75])
def test_added_occlusions_cover_the_share_asked_for(share):
    dark, light = (np.full((30, 5, 5, 3), level, np.float32) for level in (0, 100))
    for seed in range(5):
        under_dark, under_light = (occlude(np.random.default_rng(seed), clip, share, True) for clip in (dark, light))
        assert 1 - (under_light - under_dark).mean() / 100 == pytest.approx(share, abs=0.08)


@pytest.mark.parametrize("teacher", ["pos", STUDENT, ROOT / "edge/cotside/models/student.onnx"])
@pytest.mark.parametrize("frames", [128, 300])
def test_any_teacher_gives_the_pulse_at_any_length(teacher, frames):
    clip = torch.from_numpy(face(frames, grid=10)).permute(3, 0, 1, 2)[None]
    darkening = -torch.sin(2 * torch.pi * 2 * torch.arange(frames) / 30)
    assert torch.cosine_similarity(PulseTeacher(str(teacher), "cpu")(clip), darkening[None]) > 0.85


def test_the_siamese_hybrid_reads_only_forehead_and_cheeks():
    torch.manual_seed(0)
    looks = saliency(make("hybrid", "edge", {"siamese": True}).eval(), face(120, 16)).sum(1)
    assert (looks > 0).tolist() == [True] * 5 + [False] * 2 + [True] * 5 + [False] * 4


def test_saliency_is_low_on_a_spoilt_patch():
    patches = face()
    patches[:, 2, 2] = np.random.default_rng(1).normal(120, 8, (240, 3))
    looks = saliency(checkpoints.load_network(STUDENT), patches)
    assert looks[2, 2] < 0.5 * np.median(looks)
