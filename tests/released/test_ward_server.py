"""Today's ward server opens a release's store, and answers a program that was written against that release."""

import csv
import shutil

import pytest

from released import SECOND, assert_keeps_fields, assert_keeps_values, each_release, scenes, stored
from support import wait_until
from support.mqtt import Subscriber

pytestmark = each_release(since=SECOND)


@pytest.fixture
def state(release, tmp_path):
    return shutil.copytree(release / "ward", tmp_path / "ward")


def exported(url, table, record=scenes.OPEN):
    lines = scenes.ask(url, f"{table}.csv?{record}")["lines"]
    return list(csv.DictReader(line.removeprefix("\ufeff") for line in lines))


def assert_same_answers(url, release):
    """A CSV may have more columns, after those that it had."""
    for route, released in stored(release, "ward.json")["routes"].items():
        today = scenes.ask(url, route)
        for old, new in zip(released.pop("lines", []), today.get("lines", []), strict=True):
            assert f"{new},".startswith(f"{old},"), route
        assert_keeps_values(today, released, route)


def test_every_route_gives_the_same_records_after_the_upgrade_and_after_a_restart(release, state, broker, subscriber):
    for _ in range(2):
        with scenes.ward_server(broker, state) as url:
            scenes.await_subscription(url, subscriber)
            assert_same_answers(url, release)


def test_the_live_stream_shows_a_released_box_as_it_did(release, state, broker, subscriber):
    with scenes.ward_server(broker, state) as url:
        scenes.await_subscription(url, subscriber)
        today = scenes.watch_bed(url, subscriber, stored(release, "messages.json"))
    released = stored(release, "ward.json")["stream"]
    assert_keeps_fields(today, released)
    for (bed,) in (event["beds"] for event in released.values()):
        del bed["age_s"], bed["claim"]["age_s"]
        bed.pop("trend", None)
    assert_keeps_values(today, released)
    assert [bpm for _age_s, bpm in today["first"]["beds"][0]["trend"]] == [bed["vitals"]["hr_bpm"]]


def test_the_open_record_goes_on_with_what_the_broker_kept_during_the_upgrade(release, state, broker, subscriber):
    Subscriber(broker.port, name=stored(release, "ward.json")["client_id"]).close()  # The old server's session.
    missed = {"boot": "77a0b3c2", "seq": 8, "t_s": 8.0, "time": scenes.iso(scenes.NOW_S - 292)}
    scenes.publish(subscriber, 3, "record", stored(release, "messages.json")["history"][0] | missed)
    scenes.publish(subscriber, 3, "alarms", {"schema": 1, "active": []})
    with scenes.ward_server(broker, state) as url:
        wait_until(lambda: [event["ongoing"] for event in exported(url, "events")] == ["0", "0"])
        assert scenes.ask(url, f"record/close?{scenes.OPEN}", post="text/plain") == {"status": 415}
        assert scenes.ask(url, f"record/close?{scenes.OPEN}", post="application/json")["status"] == 200
        assert scenes.ask(url, f"record?{scenes.OPEN}")["json"]["closings_s"] == [scenes.CLOSED_S, scenes.NOW_S]
        closed = f"{scenes.OPEN}&closed_s={scenes.NOW_S}"
        assert [row["seq"] for row in exported(url, "readings", closed)] == list("12345678")
        assert [event["kind"] for event in exported(url, "events", closed)] == ["tachycardia", "apnoea"]
        assert exported(url, "readings") == []
