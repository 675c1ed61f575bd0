import itertools
import subprocess
from contextlib import closing

import pytest
from paho.mqtt import client as mqtt

from cotside.publish import bed_check, claim, outbox
from cotside.publish.bed_check import check_bed
from cotside.publish.claim import BedInUseError, bed_key
from cotside.publish.spool import Spool
from support import wait_until
from support.mqtt import Mosquitto, Subscriber, program
from support.ward import Box

SPOOL = f"spool-{bed_key('cotside/nicu/3/')}.sqlite"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """These boxes make twenty readings a second, so they need not wait as long."""
    for name, seconds in {"LISTEN_S": 1.0, "TAKE_OVER_AFTER_S": 1.2, "REMIND_EVERY_S": 0.3, "ECHO_S": 0.3}.items():
        monkeypatch.setattr(claim, name, seconds)
    monkeypatch.setattr(bed_check, "LISTEN_S", 0.5)
    monkeypatch.setattr(outbox, "REPLAY_AFTER_S", 0)


@pytest.fixture(params=["readwrite", "write", "one client a login"])
def ward(request, tmp_path):
    """What a box needs to log in, and a subscriber. The sample ACL of the first release let a box only write."""
    (tmp_path / "password").write_text("secret")
    (tmp_path / "passwords").write_text("box:secret\nward:secret\n")
    subprocess.run([program("mosquitto_passwd"), "-U", tmp_path / "passwords"], check=True)
    access = "write" if request.param == "write" else "readwrite"
    (tmp_path / "acl").write_text(f"user box\ntopic {access} cotside/nicu/3/#\nuser ward\ntopic read cotside/#\n")
    broker = Mosquitto(
        tmp_path,
        f"password_file {tmp_path}/passwords\nacl_file {tmp_path}/acl\n"
        f"use_username_as_clientid {str(request.param == 'one client a login').lower()}",
    )
    with closing(Subscriber(broker.port, login=("ward", "secret"))) as subscriber:
        yield {"url": broker.url, "username": "box", "password_file": tmp_path / "password"}, subscriber
    broker.kill()


def turns(subscriber):
    return [boot for boot, _ in itertools.groupby(subscriber.boots())]


@pytest.mark.slow
def test_the_first_box_keeps_the_bed_until_it_dies(ward, tmp_path, caplog):
    login, subscriber = ward
    with closing(Spool(tmp_path / "second" / SPOOL, 10)) as spool:
        spool.add('{"boot": "another patient", "seq": 1}')
    with Box(state_dir=tmp_path / "first", **login) as first:
        wait_until(lambda: len(subscriber.on("vitals")) > 24)
        with Box(state_dir=tmp_path / "second", hr_bpm=70, **login) as second:
            wait_until(lambda: sum(note["state"] == "refused" for note in subscriber.json("claim")) >= 2)
            assert "bed 3 of ward nicu is in use by another box" in caplog.text
            with pytest.raises(BedInUseError):
                check_bed(second.settings)
            assert (turns(subscriber), first.publisher.refusal) == ([first.boot], None)
            assert not any(message["active"] for message in subscriber.json("alarms"))
            first.stop(clean=False)
            wait_until(lambda: subscriber.boots().count(second.boot) > 6)
            assert turns(subscriber) == [first.boot, second.boot]
            assert subscriber.json("claim")[-1]["state"] == "took_over"
    assert (
        min(r["seq"] for r in subscriber.json("record") + subscriber.json("history") if r["boot"] == second.boot) > 20
    )
    with closing(Spool(tmp_path / "second" / f"{SPOOL}.withheld", 1000)) as withheld:
        assert "another patient" in withheld.oldest(1)[0][1]


def test_a_dead_box_is_replaced_before_the_broker_has_missed_it(broker, subscriber, tmp_path):
    subscriber.client.publish("cotside/nicu/3/status", "online", 1, retain=True).wait_for_publish()
    with Box(broker.url, tmp_path) as box:
        wait_until(lambda: any(reading["seq"] == 1 for reading in subscriber.json("history")))
        wait_until(lambda: subscriber.on("vitals"))
        assert "no other box" in check_bed(box.settings)
    assert "offline" not in subscriber.statuses()


@pytest.mark.slow
def test_a_box_gives_way_to_a_released_one_that_never_will(broker, subscriber, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "MAX_RETURNS", 2)
    released = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, f"cotside-{bed_key('cotside/nicu/3/')}")
    released.reconnect_delay_set(0.1, 0.1)

    def refused():
        released.publish("cotside/nicu/3/vitals", '{"boot": "released"}')
        return box.publisher.refusal

    with Box(broker.url, tmp_path) as box:
        wait_until(lambda: len(subscriber.on("vitals")) > 24)
        released.connect("127.0.0.1", broker.port)
        released.loop_start()
        assert isinstance(wait_until(refused), BedInUseError)
        released.disconnect()
        released.loop_stop()
