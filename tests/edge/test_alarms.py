import json
from dataclasses import replace

import pytest
from fhir.resources.R4B.observation import Observation

from cotside import Reading
from cotside.errors import InputError
from cotside.publish.fhir import observations
from cotside.settings import Settings, load_settings
from cotside.stay.alarms import Alarms
from cotside_calibration.phantom.physiology import Fall
from support import read_clip, wait_until
from support.mqtt import Subscriber
from support.ward import Box


def active_each_second(readings, **settings):
    alarms, seen = Alarms(Settings(**settings).alarm_limits()), []
    for reading in readings:
        alarms.update(reading)
        seen.append(set(alarms.active))
    return seen


def series(*rates_bpm, confidence=0.95):
    return [Reading(seq, seq, "ok" if bpm else "low_signal", bpm, confidence) for seq, bpm in enumerate(rates_bpm, 1)]


def test_persistence_and_hysteresis():
    raised = [
        "bradycardia" in now for now in active_each_second(series(140, 95, 140, 95, 95, 102, 102, 102, 110, 110, 110))
    ]
    assert raised == [False] * 4 + [True] * 6 + [False]


@pytest.mark.parametrize("confidence", [0.5, 0.76])
def test_whatever_is_shown_counts(confidence):
    seen = active_each_second(series(70, 70, 140, 140, 140, *[220] * 8, confidence=confidence))
    assert (seen[1], seen[4], seen[-1]) == ({"bradycardia"}, set(), {"tachycardia"})


@pytest.mark.parametrize("gap_s", [11, 19, 300])
def test_low_rates_add_up_however_far_apart_unless_a_normal_one_comes_between(gap_s):
    gap = [None] * gap_s
    assert "bradycardia" in active_each_second(series(70, *gap, 70))[-1]
    assert "bradycardia" not in active_each_second(series(70, *gap, 140, *gap, 70))[-1]


def test_what_is_not_watched_is_said():
    alarms = Alarms(Settings().alarm_limits())
    assert [alarms.update(reading) for reading in series(*[140] * 21)] == [False] * 19 + [True, False]
    assert alarms.message() == {"schema": 1, "active": [], "unwatched": ["apnoea", "pulse_lost"]}
    sound = [Reading(t_s, t_s, "ok", 140, 0.95, since_breath_s=0.5, pulse_state="strong") for t_s in range(22, 32)]
    assert [alarms.update(reading) for reading in sound] == [False] * 9 + [True]
    assert alarms.message() == {"schema": 1, "active": []}
    alarms.update(Reading(51, 51, "motion", since_breath_s=0.5))
    assert {"bradycardia", "tachycardia"} <= set(alarms.message()["unwatched"])


def test_losing_the_signal_adds_an_alarm_and_clears_none():
    seen = active_each_second(series(70, 70, *[None] * 25, *[140] * 10))
    assert (seen[10], seen[26], seen[-1]) == ({"bradycardia"}, {"bradycardia", "signal_lost"}, set())


def test_a_vanished_pulse_is_an_alarm_until_a_rate_is_back():
    readings = series(140, None, None, 140, 140, 140)
    readings[1] = replace(readings[1], pulse_state="vanished")
    assert ["pulse_lost" in now for now in active_each_second(readings)] == [False, True, True, True, True, False]


def test_apnoea_outlasts_a_gasp_and_a_lost_view():
    def at(second, since_s, rr_bpm=None):
        return Reading(second, second, "ok", 140, 0.95, rr_bpm=rr_bpm, since_breath_s=since_s)

    seen = active_each_second([at(1, 19), at(2, 20), at(3, 0.5), at(4, None), *(at(t, 0.5, 40) for t in (5, 6, 7))])
    assert ["apnoea" in now for now in seen] == [False, True, True, True, True, True, False]


def test_limits_go_by_age_and_can_be_overridden():
    assert active_each_second(series(*[70] * 9), age="adult")[-1] == set()
    assert active_each_second(series(*[150] * 9), age="adult")[-1] == {"tachycardia"}
    assert active_each_second(series(*[90] * 9), alarms={"low_bpm": 80})[-1] == set()
    with pytest.raises(InputError, match="below high_bpm"):
        load_settings({}, {"COTSIDE_ALARMS_LOW_BPM": "210"})


def test_a_fall_from_150_to_70_alarms_within_10_s():
    seen = active_each_second(read_clip(seed=41, seconds=21, hr_bpm=150, fall=Fall(11, 70))[0])
    assert (seen[10], seen[20]) == (set(), {"bradycardia"})


def test_a_20_s_pause_alarms_within_25_s():
    seen = active_each_second(
        read_clip(seed=42, seconds=39, pause_s=(14, 34), depth=True, width=224, height=168, fps=15)[0]
    )
    assert (set().union(*seen[:28]), set().union(*seen)) == (set(), {"apnoea"})


@pytest.mark.parametrize("patient", [None, "Patient/p1"])
def test_observations_are_valid_with_a_value_or_the_reason_for_none(patient):
    reading = replace(series(142.3)[0], ward="nicu", bed="3", boot="ab", time="2026-12-20T08:00:41.000Z")
    heart, breathing = map(Observation.model_validate, observations(reading, patient))
    assert (heart.code.coding[0].code, float(heart.valueQuantity.value), heart.valueQuantity.code) == (
        "8867-4",
        142.3,
        "/min",
    )
    assert (breathing.code.coding[0].code, breathing.valueQuantity, breathing.dataAbsentReason.text) == (
        "9279-1",
        None,
        "cannot_see",
    )
    assert (heart.category[0].coding[0].code, heart.subject.reference, heart.id != breathing.id) == (
        "vital-signs",
        patient,
        True,
    )


def test_alarms_and_fhir_reach_the_broker_and_an_alarm_outlives_a_crash_but_not_a_stop(tmp_path, broker, subscriber):
    with Box(broker.url, tmp_path, hr_bpm=70, fhir=True) as box:
        (alarm,) = wait_until(lambda: subscriber.on("alarms") and subscriber.json("alarms")[-1]["active"])
        assert (alarm["kind"], alarm["priority"], alarm["since"][-1]) == ("bradycardia", "high", "Z")
        wait_until(lambda: len(subscriber.on("fhir")) >= 4)
        assert Observation.model_validate(json.loads(subscriber.on("fhir")[2].text)).valueQuantity.value == 70
        wait_until(lambda: subscriber.json("record")[-1].get("alarms") == [alarm])
        box.stop(clean=False)
    wait_until(lambda: subscriber.statuses()[-1] == "offline")
    count = len(subscriber.on("alarms"))
    with Box(broker.url, tmp_path, hr_bpm=None):
        assert wait_until(lambda: subscriber.json("alarms")[count:])[0]["active"] == [alarm]
    wait_until(lambda: subscriber.statuses()[-1] == "stopped")
    late = Subscriber(broker.port, name="late")
    assert wait_until(lambda: late.json("alarms")) == [{"schema": 1, "active": []}]
    late.close()
