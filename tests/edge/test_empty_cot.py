"""An alarm belongs to the patient that it was raised for. `support.readings` has the letters."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cotside.settings import Settings
from cotside.stay.alarms import Alarms
from support.readings import scripted

APNOEA = "WWWA"


def raised(script):
    """Each second's alarms for the patient."""
    alarms, seen = Alarms(Settings().alarm_limits()), []
    for reading in scripted(script):
        alarms.update(reading)
        seen.append(set(alarms.active) - {"signal_lost"})
    return seen


def runs(letters, longest):
    run = st.builds(str.__mul__, st.sampled_from(letters), st.integers(1, longest))
    return st.lists(run, max_size=12).map("".join)


@pytest.mark.parametrize("empty", ".a")
@pytest.mark.parametrize(
    ("event", "kind"), [("A", "apnoea"), ("BB", "bradycardia"), ("T" * 8, "tachycardia"), ("V", "pulse_lost")]
)
def test_an_alarm_ends_when_the_cot_has_been_empty_for_two_minutes(event, kind, empty):
    assert raised(event + empty * 120)[-2:] == [{kind}, set()]


def test_an_infant_lifted_out_during_an_apnoea_leaves_only_signal_lost():
    alarms = Alarms(Settings().alarm_limits())
    for reading in scripted(APNOEA + "." * 7200):
        alarms.update(reading)
    assert alarms.active == {"signal_lost": "at 24"}


@pytest.mark.parametrize("half", ["B", "T" * 7])
def test_a_half_counted_run_does_not_reach_the_next_infant(half):
    assert raised(half + "." * 119 + half[0])[-1] != set()
    assert raised(half + "." * 120 + half[0])[-1] == set()


def test_the_next_infant_has_alarms_and_two_minutes_of_their_own():
    assert raised(APNOEA + "." * 500 + "wwwBB" + "." * 120)[-2:] == [{"bradycardia"}, set()]


@pytest.mark.parametrize("unseen", "dxl")
def test_seconds_that_were_not_seen_neither_count_nor_restart_the_count(unseen):
    assert raised(APNOEA + "." * 60 + unseen * 600 + "." * 60)[-2:] == [{"apnoea"}, set()]


@pytest.mark.parametrize("sign", "Ams2cn")
def test_one_sign_of_the_patient_restarts_the_count(sign):
    assert raised(APNOEA + "." * 119 + sign + "." * 120)[-2:] == [{"apnoea"}, set()]


@pytest.mark.parametrize("flicker", "wo")
@pytest.mark.parametrize("every_s", [10, 30, 100])
def test_a_nurse_who_makes_the_bed_only_delays_the_ending(flicker, every_s):
    seen = raised(APNOEA + ("." * (every_s - 1) + flicker) * (360 // every_s))
    assert (seen[len(APNOEA) + 120], seen[-1]) == ({"apnoea"}, set())


@pytest.mark.parametrize("hidden", ["o", "o.", "oo" + "." * 8, "w" * 5 + "." * 20, "o" * 30 + "." * 110])
def test_a_covered_infant_who_is_missed_now_and_then_keeps_the_alarm(hidden):
    assert raised(APNOEA + hidden * (7200 // len(hidden)))[-1] == {"apnoea"}


@settings(max_examples=200)
@given(runs("....aadxlwoms2cn", 90))
def test_an_alarm_ends_only_on_an_empty_cot_after_120_empty_seconds_with_no_sign_of_the_patient(script):
    seen = raised(APNOEA + script)[len(APNOEA) :]
    if set() in seen:
        until_end = script[: seen.index(set()) + 1]
        since_sign = until_end[len(until_end.rstrip(".adxlwo")) :]
        assert until_end[-1] in ".a"
        assert since_sign.count(".") + since_sign.count("a") >= 120


@given(runs(".adxlwoms2cnABTV", 40), st.lists(st.text("dxl", max_size=3), min_size=120, max_size=120))
def test_whatever_came_before_120_empty_seconds_end_every_alarm(before, unseen):
    assert raised(APNOEA + before + "".join(gap + "." for gap in unseen))[-1] == set()
