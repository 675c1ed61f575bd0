"""Each loss against a value worked out by hand."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cotside.numerics.boxes import Box, iou
from cotside_training import losses
from cotside_training.models.presets import make
from cotside_training.recipes.detector import detection_terms

T = torch.tensor


def sine(bpm, phase=0.0):
    return torch.sin(2 * torch.pi * bpm / 60 * torch.arange(240) / 30 + phase)[None]


def test_pearson():
    # Centred: (-1, 0, 1) and (-1, 1, 0). Their product is 1, and each has length sqrt(2).
    assert losses.pearson_loss(T([[1.0, 2, 3], [1, 2, 3]]), T([[1.0, 3, 2], [9, 6, 3]])).tolist() == pytest.approx(
        [0.5, 2]
    )


@pytest.mark.parametrize("bpm", [35, 77.7, 140, 245])
def test_the_soft_rate_is_the_peak(bpm):
    assert losses.soft_rate_bpm(sine(bpm) + 0.3 * sine(100)).item() == pytest.approx(bpm, abs=0.2)


def test_eq_4_12_and_its_gradient_towards_the_true_rate():
    # Whole numbers of cycles are uncorrelated, and the rates are half a hertz apart.
    assert losses.supervised_loss(sine(120), sine(150)).item() == pytest.approx(1 + 0.5 * 0.5, abs=1e-3)
    bpm = T(120.0, requires_grad=True)
    (losses.soft_rate_bpm(sine(bpm)) - 150).abs().backward()
    assert bpm.grad.item() == pytest.approx(-1, abs=0.05)


def test_multitask():
    assert losses.multitask_loss(-sine(120), T([90.0]), sine(120)).item() == pytest.approx(2 + 30 / 60, abs=1e-3)


def test_a_contact_reference_is_shifted_and_the_phantoms_is_not():
    late, target = sine(120, 1.0), sine(120)
    torch.testing.assert_close(losses.in_phase(late, target, sine(120, -math.pi / 2)), late, atol=1e-3, rtol=0)
    torch.testing.assert_close(losses.in_phase(-target, target, 0 * target), target)


def test_reconstruction():
    # The squared errors are 0, 1 and 1, and the correlation is a half.
    assert losses.reconstruction_loss(T([[[1.0, 2, 3]]]), T([[[1.0, 3, 2]]])).item() == pytest.approx(2 / 3 + 0.5)


def test_policy_gradient():
    # The two tokens stay visible with odds 3/4 and 1/4. The advantages are 2 * 0.3 and 2 * -0.3.
    loss = losses.policy_loss(T([[0.0, math.log(3)]]), T([[[0]], [[1]]]), T([[0.8], [0.2]]))
    assert loss.item() == pytest.approx(-(0.6 * math.log(0.75) - 0.6 * math.log(0.25)) / 2)


def test_masked_pixels_leave_out_invalid_depth():
    # Colour has variance 1; the one valid depth is its own mean. Seven values count.
    pixels, guess = T([[[0.0, 2], [0, 2], [0, 2], [5, 0]]]), T([[[0.0, 0], [0, 0], [0, 0], [2, 99]]])
    assert losses.masked_pixel_loss(guess, pixels).item() == pytest.approx((6 / 1.01 + 4) / 7)


def test_alignment():
    assert losses.alignment_loss(T([[3.0, 0], [1, 1]]), T([[0.0, 5], [7, 7]])).item() == pytest.approx((2 + 0) / 2)


def test_circular_smooth_labels_wrap():
    # Of four bins, 45 degrees lies between the first two, which share the label. Against a uniform guess: ln 2.
    assert losses.angle_loss(torch.zeros(4), T(math.pi / 4)).item() == pytest.approx(math.log(2), abs=1e-4)
    towards_zero = 12 * torch.arange(360).deg2rad().cos()
    near, across, far = (losses.angle_loss(towards_zero, T(math.radians(angle))).item() for angle in (2, 358, 90))
    assert near == pytest.approx(across, abs=1e-4)
    assert near < 0.01 < 10 < far


@pytest.mark.parametrize(
    ("other", "expected"),
    [((0, 0, 2, 2, 0), 1), ((1, 0, 2, 2, 0), 1 / 3), ((0, 0, 2, 2, math.pi / 4), 2**-0.5), ((5, 0, 2, 2, 1), 0)],
)
def test_rotated_iou(other, expected):
    assert losses.rotated_iou(T([0.0, 0, 2, 2, 0]), T(other).float()).item() == pytest.approx(expected, abs=1e-5)


boxes = st.tuples(*[st.floats(-1, 1)] * 2, *[st.floats(0.2, 3)] * 2, st.floats(-4, 4))


@given(boxes, boxes)
def test_rotated_iou_agrees_with_opencv_and_has_a_gradient(a, b):
    first = T(a, requires_grad=True)
    overlap = losses.rotated_iou(first, T(b))
    assert overlap.item() == pytest.approx(iou(*(Box(*box[:4], math.degrees(box[4])) for box in (a, b))), abs=2e-3)
    overlap.backward()
    assert first.grad.isfinite().all()


def test_the_four_terms_of_eq_3_10():
    network = make("detector", "edge", {"size": 16})  # Four cells, at a quarter of the view from its middle.
    raw = torch.zeros(1, 2, 4, 7)
    raw[..., 0], raw[..., 5] = -30, 1  # Every cell: nothing here, but a box of 0.3 about me, upright.
    raw[0, 0, 0, 0] = 0
    truth = T([[[1, -0.25, -0.25, 0.6, 0.3, 0], [0, 0, 0, 1, 1, 0]]])
    terms = {name: term.item() for name, term in detection_terms(network, raw, truth).items()}
    expected = {"class": 0.75 * math.log(2), "angle": 0, "box": math.log(2), "iou": 0.5}
    assert terms == pytest.approx(expected, abs=1e-4)
