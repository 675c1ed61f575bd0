"""Never double and never half."""

import numpy as np
import pytest

from cotside.numerics.boxes import Box
from cotside_calibration.demo import patient
from cotside_calibration.phantom.physiology import Physiology
from support import chests, read, read_clip
from support.chests import THORAX, chest_frames, rates, read_breaths, sine, times


def test_any_rate_with_harmonics_of_any_size_phase_and_polarity():
    cases = [chests.harmonic_case(seed) for seed in range(30)]
    assert [(bpm, rate) for bpm, breaths in cases for rate in rates(breaths) if abs(rate - bpm) > 4] == []
    assert np.mean([breaths[-1].bpm is not None for _, breaths in cases]) >= 0.95


@pytest.mark.parametrize(("bpm", "second", "third", "depth"), [(24, 1.6, 0.3, False), (30, -0.5, 1.4, True)])
def test_a_rendered_chest_whose_overtone_is_stronger_than_its_fundamental(monkeypatch, bpm, second, third, depth):
    def chest(_, t_s):
        return 0.3 * (sine(t_s, bpm) + second * sine(t_s + 0.3, 2 * bpm) + third * sine(t_s, 3 * bpm))

    monkeypatch.setattr(Physiology, "chest", chest)
    readings, _ = read_clip(seed=38, seconds=14, depth=depth, chest_mm=5, width=224, height=168, fps=15)
    shown = [reading.rr_bpm for reading in readings if reading.rr_bpm]
    assert shown == pytest.approx([bpm] * max(2, len(shown)), abs=2)


def test_a_sway_at_half_the_rate_is_not_the_breathing():
    frames = (frame for frame, _ in zip(patient(bed=3, beds=4, seed=1, seconds=40), range(15 * 18), strict=False))
    shown = [reading.rr_bpm for reading in read(frames) if reading.rr_bpm]
    assert shown == pytest.approx([38] * max(6, len(shown)), abs=3)


@pytest.mark.parametrize(("seed", "how"), [(9, "a head that nods with the breath"), (1, "a deep breath")])
def test_real_shoulders_through_h264(data, seed, how):
    bpm, breaths = chests.adult_case([chests.portrait(data, list(chests.FACES)[seed % 3])], seed)
    assert rates(breaths) == pytest.approx([bpm] * max(12, len(rates(breaths))), abs=2), how


def test_a_chest_that_moves_only_at_key_frames_does_not_beat_with_them():
    t_s = times(30)
    assert rates(read_breaths(chest_frames(t_s, (THORAX, 8 * sine(t_s // 2 * 2, 20))))) == []


def test_ragged_preterm_breathing_is_not_halved(data):
    names = ("infant1_segment1", "infant2_segment1", "infant3_segment4")
    errors = np.abs(np.concatenate([chests.preterm_errors(data / f"preterm/{name}.npz", 60) for name in names]))
    assert np.nanmax(errors) < 10
    assert np.isnan(errors).mean() < 0.15


@pytest.mark.parametrize(("alternation", "expected"), [(0.04, 40), (0.2, None), (0.6, 20)])
def test_breaths_that_alternate_give_no_number_between_one_rate_and_its_half(alternation, expected):
    t_s = times(20)
    breaths = read_breaths(chest_frames(t_s, (THORAX, 3 * (sine(t_s, 40) + alternation * sine(t_s + 0.2, 20)))))
    assert {round(rate) for rate in rates(breaths)} == {expected} - {None}


def test_a_ripple_at_twice_the_pace_of_breaths_too_uneven_to_count_is_not_the_breathing():
    t_s = times(24)
    uneven = sine(t_s, 17) * (1 + 0.9 * sine(t_s, 4.5)) + 0.8 * sine(t_s, 11)
    frames = chest_frames(t_s, (Box(20, 19, 14, 8), 3 * uneven), (Box(20, 34, 14, 8), 2 * sine(t_s, 35)))
    assert [rate for rate in rates(read_breaths(frames)) if abs(rate - 17) > 4] == []


def test_two_rhythms_that_could_each_be_the_breathing_give_no_number():
    t_s = times(16)
    upper, lower = (Box(20, 19, 14, 8), 2 * sine(t_s, 52)), (Box(20, 34, 14, 8), 2 * sine(t_s, 33))
    assert rates(read_breaths(chest_frames(t_s, lower)))
    assert rates(read_breaths(chest_frames(t_s, upper, lower))) == []
