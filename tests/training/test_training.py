import pytest
import torch

from cotside.engines.bundle import load_onnx
from cotside.errors import InputError
from cotside_training import checkpoints
from cotside_training.loop import Run, train
from cotside_training.recipes.detector import DetectorRecipe
from cotside_training.recipes.student import StudentRecipe
from support import ROOT


@pytest.mark.parametrize(("kind", "steps"), [(StudentRecipe, 40), (DetectorRecipe, 30)])
def test_each_recipe_learns(tmp_path, kind, steps):
    recipe = kind(None, 0, batch=8, validation_size=24)
    with torch.no_grad():
        before = recipe.validate(recipe.build().eval())["loss"]
    assert checkpoints.load(train(recipe, Run(tmp_path, steps)))["validation"]["loss"] < 0.85 * before


@pytest.mark.parametrize("kind", [StudentRecipe, DetectorRecipe])
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, kind):
    class Interrupted(kind):
        def loss(self, model, step):
            if step == 4:
                raise KeyboardInterrupt
            return super().loss(model, step)

    def run(recipe, name, seed=0):
        train(recipe(None, seed, batch=5, validation_size=2), Run(tmp_path / name, 6, seed, validate_every=3))
        return checkpoints.load(tmp_path / name / "last.pt")["weights"]

    with pytest.raises(KeyboardInterrupt):
        run(Interrupted, "broken")
    torch.testing.assert_close(run(kind, "broken"), run(kind, "whole"), atol=0, rtol=0)
    with pytest.raises(InputError, match="another model or seed"):
        run(kind, "whole", seed=1)


def test_the_command_fine_tunes_the_shipped_student_and_exports_it(cli, tmp_path):
    result = cli(
        "train",
        "student",
        "--steps",
        2,
        "--batch",
        4,
        "--init",
        ROOT / "training/checkpoints/student.pt",
        "--out",
        tmp_path,
    )
    assert result.out == f"{tmp_path / 'student.onnx'}\n"
    assert load_onnx("student", tmp_path / "student.onnx").outputs["pulse"] == (1, 240)
    assert checkpoints.load(tmp_path / "best.pt")["validation"]["loss"] < 0.7


def test_bad_input_is_named(cli, tmp_path):
    cli("train", "detector", "--data", tmp_path, "--out", tmp_path / "out").refused("labels.csv")
    cli("train", "student", "--init", ROOT / "training/checkpoints/detector.pt", "--out", tmp_path / "out").refused(
        "holds a detector"
    )
    cli("train", "student", "--init", ROOT / "README.md", "--out", tmp_path / "out").refused("not a checkpoint")
