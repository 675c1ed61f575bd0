"""The detector's scenes, views and stem."""

import numpy as np
import pytest
import torch

from cotside.cameras.frame import Frame
from cotside.engines.bundle import SHIPPED
from cotside.engines.contract import INFANT
from cotside.engines.onnx_runtime import OnnxEngine
from cotside.errors import InputError
from cotside.locate.detector import Detector
from cotside.locate.views import close_view
from cotside.numerics.boxes import Box, iou
from cotside_calibration.phantom.photos import Photos
from cotside_calibration.phantom.stills import Still
from cotside_training.data.material import generated_cots
from cotside_training.data.pictures import find_shots
from cotside_training.data.retouching import retouched
from cotside_training.data.views import ABSENT, UNLABELLED, sample
from cotside_training.export import export
from cotside_training.models.presets import make
from cotside_training.recipes.detector import detection_terms
from cotside_training.team import Team
from support.training import recipe, write_pictures


def test_boxes_follow_a_photograph_through_its_retouching(data):
    cots, photos = generated_cots(data), Photos(data, "train")
    assert {cot.path.parent.name for cot in cots} == {"generated"}
    detector, overlaps = Detector(OnnxEngine(SHIPPED / "detector.onnx")), []
    for seed, cot in enumerate(cots[::8]):
        still = retouched(np.random.default_rng(seed), cot, photos)
        if still.face:
            seen = [part.face for part in detector.look(Frame(0, still.colour), close_view(still.face)) if part.face]
            overlaps.append(max((iou(face, still.face) for face in seen), default=0))
    assert np.percentile(overlaps, 20) > 0.55


@pytest.mark.parametrize("seed", range(8))
def test_a_neighbour_is_labelled_where_it_is_shown_with_its_own_age(seed):
    def patch(channel, infant):
        colour = np.zeros((200, 200, 3), np.uint8)
        colour[85:115, 85:115, channel] = 200
        return Still(colour, np.zeros((1, 1), np.uint16), Box(100, 100, 30, 30), None, infant)

    view = Box(100, 100, 240, 240, 30)
    seen = sample(np.random.default_rng(seed), [patch(0, True)], 1, 64, view=view, neighbour=patch(1, False))
    patient, _, neighbour, _ = seen.boxes[0]
    assert (patient[6], neighbour[6]) == (1, 0)
    brightness = seen.clip[0, :3].sum(0)
    for x, y in (patient[1:3], neighbour[1:3]):
        assert brightness[int(64 * y + 32), int(64 * x + 32)] > np.median(brightness) + 1


def test_an_unlabelled_thorax_or_age_teaches_nothing():
    network, raw = make("detector", "edge", {"size": 16, "ages": True}), torch.zeros(1, 2, 4, 8)
    raw[..., 5] = 1

    def gradient(thorax_present, infant):
        given = raw.clone().requires_grad_()
        boxes = torch.tensor([[[1, -0.25, -0.25, 0.3, 0.3, 0, infant], [thorax_present, *ABSENT[1:]]]])
        sum(detection_terms(network, given, boxes).values()).backward()
        return given.grad[0, 1, :, 0].sum().sign(), given.grad[0, 0, 0, 7].sign()

    assert [gradient(0, 1), gradient(0, 0), gradient(UNLABELLED, UNLABELLED)] == [(1, -1), (1, 1), (0, 0)]


def test_pictures_labelled_with_faces_alone_do_not_teach_that_there_is_no_thorax(tmp_path):
    def labelled():
        shots = find_shots([tmp_path], True, 1, tmp_path / "cache", Team())
        return {shot.stills()[-1].thorax_labelled for shot in shots if shot.label.face is not None}

    write_pictures(tmp_path)
    assert labelled() == {True}
    for path in tmp_path.rglob("*.txt"):
        path.write_text("".join(line for line in path.read_text().splitlines(True) if not line.startswith("1")))
    assert labelled() == {False}


@pytest.mark.slow
def test_a_detector_without_ages_runs_and_says_none(tmp_path):
    network = make("detector", "edge", {"size": 32, "widths": (8, 8, 8, 12), "blocks": 1})
    torch.nn.init.zeros_(network.head[-1].bias)  # Every cell then claims a box.
    export(network, tmp_path / "detector.onnx")
    detector = Detector(OnnxEngine(tmp_path / "detector.onnx"))
    assert INFANT not in detector.engine.outputs
    parts = detector.look(Frame(0, np.zeros((64, 64, 3), np.uint8)), Box(32, 32, 64, 64))
    assert parts[0].face is not None
    assert {part.infant for part in parts} == {None}


def test_a_stem_file_with_other_weights_is_named(tmp_path):
    torch.save({"weight": torch.zeros(1)}, tmp_path / "other.pth")
    with pytest.raises(InputError, match=r"other\.pth is missing or does not hold EfficientNet-Lite0"):
        recipe("detector", tmp_path, sizes={"lite": True}, stem=tmp_path / "other.pth").build()
