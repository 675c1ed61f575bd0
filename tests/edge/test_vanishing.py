import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cotside.heart.vanishing import PulseWatch
from cotside.sample.window import Window
from cotside.settings import Settings
from cotside.stay.alarms import Alarms
from cotside_calibration.phantom.physiology import Fall
from support import read_clip

T_S = np.arange(0, 40, 1 / 30)
STOP_S = 20


def states(
    bpm=140, after=0.0, noise=0.1, noise_after=1, seed=0, infrared=False, unclear_s=(), bpm_after=None, shown_after=()
):
    """Each second's state. At `STOP_S` the pulse is scaled by `after`, and its rate is shown for 4 s more."""
    late = (T_S >= STOP_S)[:, None]
    turn = 2 * np.pi / 60 * np.cumsum(np.where(late[:, 0], bpm_after or bpm, bpm)) / 30
    pulse = (np.sin(turn) + 0.3 * np.sin(2 * turn))[:, None] * np.where(late, after, 1)
    colour = [190, 140, 120] * (1 + 0.004 * pulse * [0.33, 0.77, 0.53])
    colour += np.random.default_rng(seed).normal(0, noise, colour.shape) * np.where(late, noise_after, 1)
    patches, watch = (colour[:, [1, 1, 1]] if infrared else colour)[:, None, None], PulseWatch()
    return {
        second: watch.update(
            Window(patches[30 * second - 240 : 30 * second], 240, 30, infrared=infrared),
            bpm if second < STOP_S + 4 else dict(shown_after).get(second),
            second not in unclear_s,
        )
        for second in range(8, 41)
    }


@settings(max_examples=12)
@given(st.floats(40, 240), st.floats(0.01, 0.2), st.integers(0, 999), st.booleans())
def test_a_strong_pulse_that_stops_has_vanished_within_15_s(bpm, noise, seed, infrared):
    seen = states(bpm, noise=noise, seed=seed, infrared=infrared)
    assert {seen[second] for second in range(14, STOP_S + 8)} == {"strong"}
    assert seen[STOP_S + 14] == "vanished"


@settings(max_examples=12)
@given(st.floats(40, 240), st.floats(0.7, 1.5), st.floats(1, 50), st.integers(0, 999))
def test_a_pulse_that_is_drowned_in_noise_has_not(bpm, after, noise_after, seed):
    assert "vanished" not in states(bpm, after, noise_after=noise_after, seed=seed).values()


@pytest.mark.parametrize("second", [STOP_S, STOP_S + 5, STOP_S + 9])
def test_nor_has_one_that_went_while_the_view_was_disturbed(second):
    assert "vanished" not in states(unclear_s=[second]).values()


def test_a_weak_pulse_is_not_watched_even_if_the_noise_then_falls():
    assert set(states(noise=1.5, noise_after=0.01).values()) == {"unknown"}


def test_a_pulse_that_is_found_at_a_new_rate_has_not_vanished():
    seen = states(after=1, bpm_after=70, shown_after={STOP_S + 9: 70})
    assert "vanished" not in seen.values()


def test_a_rate_that_is_found_in_the_noise_does_not_hide_a_stop():
    assert states(shown_after={STOP_S + 7: 70, STOP_S + 9: 125})[STOP_S + 12] == "vanished"
    assert states(shown_after=dict.fromkeys(range(STOP_S, 40), 45))[STOP_S + 12] == "vanished"


def test_a_phantoms_pulse_that_stops_raises_the_alarm_within_15_s():
    alarms = Alarms(Settings().alarm_limits())
    for reading in read_clip(seed=1, seconds=31, fall=Fall(16, 0.001, 0.05), width=224, height=168, fps=15)[0]:
        alarms.update(reading)
        assert reading.t_s > 16 or not alarms.active
    assert alarms.message()["active"][-1] == {"kind": "pulse_lost", "priority": "medium", "since": None}
