"""A bed is watched only while an event would be caught. `support.readings` has the letters."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.settings import Settings
from cotside.stay.alarms import Alarms
from support.readings import scripted

KINDS = ["bradycardia", "tachycardia", "apnoea", "pulse_lost"]


def lost(script, **limits):
    """Whether `signal_lost` is raised in each second. With these letters, every kind is unwatched just then."""
    alarms, seen = Alarms(Settings(alarms=limits).alarm_limits()), []
    for reading in scripted(script):
        alarms.update(reading)
        seen.append("signal_lost" in alarms.active)
        assert alarms.unwatched == KINDS * seen[-1]
    return seen


@pytest.mark.parametrize("before", ["", "W" * 600], ids=["from the start", "after a sound signal"])
@pytest.mark.parametrize(("rates", "every_s"), [(1, 19), (1, 10), (1, 5), (3, 20), (5, 30)])
def test_scarce_rates_raise_signal_lost_within_a_minute_and_keep_it_raised(before, rates, every_s):
    seen = lost(before + ("W" * rates).ljust(every_s, "m") * 200)
    assert all(seen[len(before) + 60 :])
    assert seen == sorted(seen)


@given(st.integers(0, 2**32))
def test_a_rate_in_70_percent_of_seconds_raises_nothing(seed):
    assert not any(lost(random.Random(seed).choices("Wm", (7, 3), k=1000)))


@pytest.mark.parametrize("gap_s", [3, 9, 18])
def test_nor_do_dropouts_that_take_30_percent_of_the_time(gap_s):
    assert not any(lost(("m" * gap_s + "W" * (gap_s * 7 // 3)) * 50))


def test_nor_does_a_slow_warm_up():
    assert not any(lost("w" * 15 + "WmWmm" + "W" * 60))


@pytest.mark.parametrize("signal_lost_s", [5, 20, 300])
@pytest.mark.parametrize("loss", "mx.l")
def test_a_complete_loss_raises_it_at_the_setting_and_ten_sound_seconds_clear_it(signal_lost_s, loss):
    seen = lost("W" * 30 + loss * (signal_lost_s + 100) + "W" * 10, signal_lost_s=signal_lost_s)
    assert seen == [False] * (29 + signal_lost_s) + [True] * 110 + [False]


@given(st.text("Wm", max_size=200), st.integers(1, 60))
def test_whatever_came_before_a_loss_is_never_late_and_a_sound_signal_clears_it(before, signal_lost_s):
    seen = lost(before + "x" * signal_lost_s + "W" * 10, signal_lost_s=signal_lost_s)
    assert (seen[-11], seen[-1]) == (True, False)


def test_each_kind_is_judged_by_its_own_signal():
    alarms = Alarms(Settings().alarm_limits())
    for reading in scripted(("W" + "c" * 9) * 6):
        alarms.update(reading)
    assert alarms.unwatched == ["bradycardia", "tachycardia", "pulse_lost"]
