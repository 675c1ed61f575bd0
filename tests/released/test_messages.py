"""An upgraded box takes up its state folder, and its messages suit a subscriber that was written against a release."""

import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import jsonschema
import pytest

from released import RELEASES, SECOND, assert_keeps_fields, assert_keeps_values, each_release, scenes, stored
from support import read, write_trace

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("released messages")]


def validator(release):
    return jsonschema.Draft202012Validator(stored(release, "reading.schema.json"))


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """Today's box, run on each release's state folder until its first `health`. They mostly wait, so run together."""
    folders = {release: tmp_path_factory.mktemp("upgraded") for release in RELEASES}

    def run(release):
        folder = folders[release]
        state = shutil.copytree(release / "state", folder / "state")
        return scenes.run_box(folder, state, write_trace(folder / "trace.csv", seconds=10.2))

    with ThreadPoolExecutor() as pool:
        return dict(zip(RELEASES, pool.map(run, RELEASES), strict=True))


@pytest.fixture(scope="module")
def readings(frames):
    return read([*frames[:240], frames[-1]])


@each_release()
def test_todays_schema_allows_nothing_that_the_released_one_refuses(release):
    today = json.loads((files("cotside") / "reading.schema.json").read_text())
    released = stored(release, "reading.schema.json")
    for rule in (released, *released["properties"].values()):
        rule.pop("description", None)
    assert set(released.pop("required")) <= set(today["required"])
    assert_keeps_values(today, released)


@each_release()
def test_readings_validate_against_the_released_schema(release, readings, upgraded):
    assert {"warming_up", "ok", "camera_lost"} <= {reading.status for reading in readings}
    heard, _ = upgraded[release]
    for message in (*(reading.to_dict() for reading in readings), *heard["vitals"], *heard["record"]):
        validator(release).validate(message)


@each_release()
def test_an_upgraded_box_sends_its_spool_and_keeps_its_alarm_raised(release, upgraded):
    (heard, _), released = upgraded[release], stored(release, "messages.json")
    assert heard["history"][: len(released["history"])] == released["history"]
    assert_keeps_values(heard["alarms"][0]["active"], released["alarms"]["active"])


@each_release()
def test_every_topic_keeps_its_fields_and_its_delivery(release, upgraded):
    heard, delivery = upgraded[release]
    assert_keeps_values(delivery, stored(release, "delivery.json"))
    for topic, released in stored(release, "messages.json").items():
        if topic in scenes.TEXT_TOPICS:
            assert heard[topic] == released
        elif topic != "history":
            assert_keeps_fields(scenes.merged(heard[topic]), released, topic)


@each_release(since=SECOND)
def test_an_observation_keeps_its_codes_and_its_unit(release, upgraded):
    heard, released = scenes.merged(upgraded[release][0]["fhir"]), stored(release, "messages.json")["fhir"]
    del released["valueQuantity"]["value"]
    for part in ("resourceType", "status", "category", "code", "device", "valueQuantity"):
        assert_keeps_values(heard[part], released[part], part)


@each_release(since=SECOND)
def test_doctor_knows_a_running_boxs_readings_by_its_claim_note(release, cli, tmp_path, broker, subscriber):
    """Without the note, they would be another box's."""
    state = shutil.copytree(release / "state", tmp_path / "old")
    subscriber.client.publish("cotside/nicu/3/status", "online", 1, retain=True).wait_for_publish(10)
    box = ("--broker", broker.url, "--ward", "nicu", "--bed", 3, "--state-dir", state)
    with ThreadPoolExecutor() as pool:
        checked = pool.submit(cli, "doctor", "--only", "broker", *box)
        while not checked.done():
            scenes.publish(subscriber, 3, "vitals", stored(release, "messages.json")["history"][0])
            time.sleep(0.2)
    assert "no other box is publishing" in checked.result().out
