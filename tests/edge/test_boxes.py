from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.locate.detector import sweep_views
from cotside.numerics.boxes import Box, blend, cut, iou

place, size, angle = st.floats(-500, 500), st.floats(5, 300), st.floats(-179, 179)
boxes = st.builds(Box, place, place, size, size, angle)


def test_iou_of_a_square_and_itself_turned_by_45_degrees():
    assert iou(Box(0, 0, 2, 2), Box(0, 0, 2, 2, 45)) == pytest.approx(2**-0.5, abs=1e-4)


@given(boxes, boxes)
def test_iou_is_symmetric_and_one_for_itself(a, b):
    assert iou(a, b) == pytest.approx(iou(b, a), abs=1e-3)
    assert iou(a, a) == pytest.approx(1, abs=1e-3)


@given(boxes, boxes)
def test_relative_undoes_place(outer, inner):
    assert astuple(outer.relative(outer.place(inner))) == pytest.approx(astuple(inner), abs=1e-6)


def test_angles_are_clockwise_and_blend_across_the_seam():
    assert Box(0, 0, 2, 2, 90).point(0, -0.5) == pytest.approx((1, 0))
    assert abs(blend([Box(0, 0, 1, 1, 170), Box(0, 0, 1, 1, -170)], [1, 1]).angle_deg) == pytest.approx(180)


@given(st.floats(20, 250), angle)
def test_a_cut_reads_the_right_place_at_any_scale(side, angle_deg):
    where = np.dstack(np.indices((500, 500), np.float32)[::-1]) + 0.5
    box = Box(251.3, 243.6, side, side, angle_deg)
    assert cut(where, box, 16)[2, 12] == pytest.approx(box.point(12.5 / 16 - 0.5, 2.5 / 16 - 0.5), abs=0.2)


@given(st.floats(-5, 105), st.floats(10, 150), angle)
def test_what_a_cut_finds_outside_the_picture_has_its_mean_colour(cx, side, angle_deg):
    plain = np.full((100, 100, 3), (200, 150, 100), np.uint8)
    assert (cut(plain, Box(cx, 50, side + 10, side, angle_deg), 16) == plain[0, 0]).all()


@given(st.integers(16, 4000), st.integers(16, 4000))
def test_the_sweep_covers_any_frame_in_few_views(width, height):
    views = sweep_views(width, height)
    assert len(views) < 60
    for x, y in ((0, 0), (width, height), (width / 3, height / 2)):
        assert any(max(abs(x - view.cx), abs(y - view.cy)) <= view.w / 2 + 1e-6 for view in views[1:])
