import signal
import sqlite3
import time
from datetime import datetime

import pytest

from cotside.publish import outbox
from cotside.publish import spool as spooling
from cotside.publish.claim import bed_key
from cotside.publish.spool import Spool
from support import wait_until, write_trace
from support.mqtt import Mosquitto, Relay, StrictRelay, Subscriber
from support.ward import Box, exported


@pytest.fixture
def broker(tmp_path):
    broker = Mosquitto(tmp_path, durable=True)
    yield broker
    broker.kill()


@pytest.fixture
def start_box(spawn, tmp_path):
    def start(url, *more, seconds=90):
        trace = write_trace(tmp_path / "trace.csv", seconds=seconds)
        return spawn(
            "run",
            "--source",
            trace,
            "--broker",
            url,
            "--ward",
            "nicu",
            "--bed",
            "3",
            "--state-dir",
            tmp_path / "box",
            *more,
        )

    return start


def seqs(subscriber, boot=None):
    return {r["seq"] for topic in ("vitals", "history") for r in subscriber.json(topic) if boot in (None, r["boot"])}


def assert_whole_and_never_stale(subscriber, at_least):
    wait_until(lambda: subscriber.json("vitals")[-1]["seq"] >= at_least)
    wait_until(lambda: seqs(subscriber) >= set(range(1, at_least + 1)))
    for message, reading in zip(subscriber.on("vitals"), subscriber.json("vitals"), strict=False):
        assert message.at - datetime.fromisoformat(reading["time"].replace("Z", "+00:00")).timestamp() < 5


@pytest.mark.slow
def test_nothing_is_lost_when_the_broker_the_ward_server_and_the_box_are_each_killed(
    broker, subscriber, start_box, spawn
):
    def start_ward():
        server = spawn("ward", "--broker", broker.url, "--port", 0)
        return server, server.stdout.readline().strip()

    def published():
        return {(r["boot"], str(r["seq"])) for topic in ("vitals", "history") for r in subscriber.json(topic)}

    def stored():
        return [(row["boot"], row["seq"]) for row in exported(url)]

    server, url = start_ward()
    box = start_box(broker.url, "--fhir")
    wait_until(lambda: len(stored()) >= 2)
    time.sleep(0.3)
    broker.kill()
    time.sleep(10)
    broker.start()
    assert_whole_and_never_stale(subscriber, 16)
    assert len(subscriber.on("history")) >= 9

    server.kill()
    count = len(subscriber.on("vitals"))
    wait_until(lambda: len(subscriber.on("vitals")) >= count + 4 and subscriber.on("fhir"))  # `vitals` lasts for 2 s.
    box.kill()
    box, (server, url) = start_box(broker.url), start_ward()
    wait_until(lambda: len(set(subscriber.boots())) == 2)
    assert subscriber.statuses()[-2:] == ["offline", "online"]
    box.send_signal(signal.SIGTERM)
    assert box.wait(20) == 0
    wait_until(lambda: subscriber.statuses()[-1] == "stopped")
    late = Subscriber(broker.port, name="late")
    wait_until(lambda: late.statuses() == ["stopped"])
    assert {message.topic.rpartition("/")[2] for message in late.messages} <= {"status", "alarms"}
    late.close()
    wait_until(lambda: set(stored()) >= published())
    boots = [boot for boot, _ in stored()]
    assert stored() == [(boot, str(n + 1)) for boot in dict.fromkeys(boots) for n in range(boots.count(boot))]


@pytest.mark.slow
def test_nothing_is_lost_when_the_line_goes_silent(broker, subscriber, tmp_path):
    relay = Relay(broker.port)
    with Box(relay.url, tmp_path) as box:
        wait_until(lambda: subscriber.on("vitals"))
        relay.stalled = True
        wait_until(lambda: box.publisher.link.connection is None)
        swallowed = box.seq
        relay.stalled = False
        assert_whole_and_never_stale(subscriber, swallowed + 1)
        assert box.publisher.refusal is None
    relay.close()


@pytest.mark.slow
def test_a_box_that_starts_without_the_broker_and_is_killed_loses_nothing(broker, subscriber, start_box, tmp_path):
    def spooled():
        paths = list((tmp_path / "box").glob("*.sqlite-wal"))
        try:
            return (
                paths
                and sqlite3.connect(str(paths[0])[:-4]).execute("SELECT count(*) FROM readings").fetchone()[0] >= 3
            )
        except sqlite3.OperationalError:
            return False

    broker.kill()
    box = start_box(broker.url)
    wait_until(spooled)
    box.kill()
    box.wait()
    broker.start()
    start_box(broker.url)
    first_boot = wait_until(lambda: subscriber.json("history"))[0]["boot"]
    wait_until(lambda: seqs(subscriber, first_boot) >= {1, 2, 3})
    assert wait_until(lambda: subscriber.json("vitals"))[0]["boot"] != first_boot


@pytest.mark.slow
def test_a_state_folder_that_cannot_be_made_does_not_stop_live_readings(broker, subscriber, start_box, tmp_path):
    (tmp_path / "box").write_text("in the way")
    box = start_box(broker.url, seconds=2)
    assert box.wait(30) == 0
    assert seqs(subscriber) == {1, 2}
    assert "cannot be used" in box.stderr.read()


@pytest.mark.parametrize("receive_maximum", [1, 10])
def test_replay_keeps_to_the_brokers_receive_maximum(tmp_path, monkeypatch, receive_maximum):
    monkeypatch.setattr(outbox, "REPLAY_AFTER_S", 0)
    spool = Spool(tmp_path / f"spool-{bed_key('cotside/nicu/3/')}.sqlite", limit=1000)
    for seq in range(60):
        spool.add(f'{{"boot": "earlier", "seq": {seq}}}')
    spool.close()
    broker = Mosquitto(tmp_path, f"allow_anonymous true\nmax_inflight_messages {receive_maximum}")
    subscriber, relay = Subscriber(broker.port), StrictRelay(broker.port)
    try:
        with Box(relay.url, tmp_path):
            wait_until(lambda: len(seqs(subscriber, "earlier")) == 60)
        assert 1 <= relay.most_in_flight <= receive_maximum
    finally:
        subscriber.close()
        relay.close()
        broker.kill()


def payloads(spool):
    return [payload for _, payload in spool.oldest(1000)]


def test_the_spool_is_bounded_drops_the_oldest_and_outlives_its_process(tmp_path):
    spool = Spool(tmp_path / "s.sqlite", limit=3)
    keys = [spool.add(str(number)) for number in range(5)]
    spool.remove([keys[0], keys[3]])
    assert (payloads(spool), spool.dropped, len(spool)) == (["2", "4"], 2, 2)
    spool.close()
    assert payloads(Spool(tmp_path / "s.sqlite", limit=3)) == ["2", "4"]


def test_a_corrupt_spool_is_set_aside(tmp_path):
    (tmp_path / "s.sqlite").write_bytes(b"rubbish" * 1000)
    spool = Spool(tmp_path / "s.sqlite", limit=3)
    spool.add("new")
    spool.close()
    assert payloads(Spool(tmp_path / "s.sqlite", limit=3)) == ["new"]
    assert (tmp_path / "s.sqlite.corrupt").read_bytes() == b"rubbish" * 1000


def test_a_newer_spool_is_left_untouched(tmp_path):
    sqlite3.connect(tmp_path / "s.sqlite").execute("PRAGMA user_version=99").connection.close()
    before = (tmp_path / "s.sqlite").read_bytes()
    spool = Spool(tmp_path / "s.sqlite", limit=3)
    spool.add("new")
    assert ("format 99" in spool.fault, payloads(spool), (tmp_path / "s.sqlite").read_bytes()) == (
        True,
        ["new"],
        before,
    )


def test_on_a_full_disk_readings_wait_in_memory(tmp_path, monkeypatch):
    opened, connect = [], sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *given, **more: opened.append(connect(*given, **more)) or opened[-1])
    spool = Spool(tmp_path / "s.sqlite", limit=1000)
    opened[-1].execute("PRAGMA max_page_count=5")  # SQLite then fails just as it does when the disk is full.
    for number in range(100):
        spool.add(f"{number:0300d}")
    assert "full" in spool.fault
    monkeypatch.setattr(spooling.time, "monotonic", lambda: float("inf"))
    delivered = []
    while rows := spool.oldest(10):
        delivered += [int(payload) for _, payload in rows]
        spool.remove([key for key, _ in rows])
    assert delivered == list(range(100))
