import base64
import json
import os
import threading
import urllib.error
import urllib.request
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from cotside import Reading
from cotside.publish.login import Login
from cotside.settings import Settings
from cotside.ward import board
from cotside.ward.board import Board
from cotside.ward.server import WardServer
from support import wait_until
from support.mqtt import Relay, program

MARKUP = '<img src=x onerror="window.ran=1">'
expect.set_options(timeout=20_000)


def vitals(seq=1, hr_bpm=142.4, **fields):
    return json.dumps(
        Reading(seq, seq, "ok" if hr_bpm else "motion", hr_bpm, 0.96, "face", 44.0, boot="b").to_dict() | fields
    )


@pytest.fixture(scope="module")
def browser():
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--no-first-run",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program("chromium"), args=quiet, chromium_sandbox=os.geteuid() != 0
        )


@pytest.fixture
def beds(subscriber):
    """Publishes, twice a second, a reading for each bed in the dictionary that it returns."""
    live, done = {}, threading.Event()

    def loop():
        seq = 0
        while not done.wait(0.5):
            seq += 1
            for bed, fields in list(live.items()):
                subscriber.client.publish(f"cotside/nicu/{bed}/vitals", vitals(seq, **fields))
                subscriber.client.publish(f"cotside/nicu/{bed}/waveform", json.dumps({"samples": [0, 1, 0, -1]}))

    threading.Thread(target=loop, daemon=True).start()
    yield live
    done.set()


@pytest.fixture
def open_page(browser, spawn):
    page = browser.new_page()

    def start(broker_url):
        server = spawn("ward", "--broker", broker_url, "--port", 0)
        url, requests, errors = server.stdout.readline().strip(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(url)
        checks.append(lambda: (errors, [r for r in requests if not r.startswith(url)]))
        return page, server

    checks = []
    yield start
    page.close()
    assert [check() for check in checks] == [([], [])]


def test_a_tile_from_live_to_alarm_to_stale(open_page, broker, subscriber, beds):
    page, _ = open_page(broker.url)
    beds.update({"10": {}, "9": {"hr_bpm": None}})
    tile, other = page.locator(".tile", has_text="Bed 10"), page.locator(".tile", has_text="Bed 9")
    expect(page.locator(".name")).to_have_text(["Bed 9", "Bed 10"])
    expect(tile.locator(".value")).to_have_text(["142", "44"])
    expect(tile).to_contain_text("Confidence 96%")
    expect(tile.locator(".wave path")).not_to_have_attribute("d", "")
    expect(other.locator(".reason")).to_have_text("Too much movement")

    beds["10"] = {"hr_bpm": None}
    expect(tile.locator(".reason")).to_have_text("Too much movement")
    beds["10"] = {"hr_bpm": 72.0}
    subscriber.client.publish(
        "cotside/nicu/10/alarms", '{"schema": 1, "active": [{"kind": "bradycardia", "priority": "high", "since": "x"}]}'
    )
    expect(tile.locator(".hr")).to_have_text("72")
    assert tile.locator(".trend path").get_attribute("d").count("M") >= 2  # The gap is left as a gap.

    del beds["10"]
    expect(tile).to_contain_class("stale")
    expect(tile.locator(".reason")).to_contain_text("No data for")
    assert not any(value.isdigit() for value in tile.locator(".value").all_text_contents())
    expect(tile.locator(".alarms")).to_have_text("!!! Bradycardia")
    expect(other).not_to_contain_class("stale")
    page.set_viewport_size({"width": 768, "height": 1024})
    assert page.evaluate("document.documentElement.scrollWidth") <= 768


def test_markup_stays_text_and_rubbish_is_counted(open_page, broker, subscriber, beds):
    page, _ = open_page(broker.url)
    beds[MARKUP] = {"hr_bpm": None, "status": MARKUP}
    expect(page.locator(".name")).to_have_text(f"Bed {MARKUP}")
    for topic, payload in (
        ("alarms", json.dumps({"active": [{"kind": MARKUP, "priority": "low"}]})),
        ("health", json.dumps({"backend": MARKUP, "fps": 29.9, "stages": {"x": None}})),
        ("vitals", "{"), ("vitals", vitals(hr_bpm="142")), ("vitals", vitals(padding="x" * 100_000)),
    ):  # fmt: skip
        subscriber.client.publish(f"cotside/nicu/{MARKUP}/{topic}", payload)
    expect(page.locator("#dropped")).to_contain_text("3")
    expect(page.locator(".reason")).to_have_text(MARKUP)
    page.locator(".tile button").click()
    expect(page.locator("#detail")).to_contain_text(f"Back end{MARKUP}")
    expect(page.locator("#detail")).to_contain_text("29.9")
    assert (page.locator("img").count(), page.evaluate("window.ran")) == (0, None)


def test_the_whole_page_goes_grey_without_its_broker_or_its_server(open_page, broker, beds):
    relay = Relay(broker.port)
    page, server = open_page(relay.url)
    beds["1"] = {}
    expect(page.locator(".hr")).to_have_text("142")
    relay.stalled = True
    expect(page.locator("#lost")).to_contain_text("lost the broker")
    expect(page.locator(".hr")).not_to_have_text("142")
    server.kill()
    expect(page.locator("#lost")).to_contain_text("lost its server")
    relay.close()


def test_a_stall_of_a_large_wards_server_loses_no_reading(broker, subscriber):
    subscriber.client.publish("cotside/nicu/0/status", "online", 1, retain=True).wait_for_publish()
    with closing(WardServer(Login.of(Settings(broker=broker.url)))) as server:
        wait_until(lambda: server.board.everything(0))
        with server.board._lock:  # For six seconds' worth of readings.
            for seq in range(1, 7):
                for bed in range(200):
                    subscriber.client.publish(f"cotside/nicu/{bed}/vitals", vitals(seq), 1).wait_for_publish()
        wait_until(lambda: [len(bed["trend"]) for bed in server.board.everything(0)] == [6] * 200)


def status_of(url, **headers):
    try:
        return (
            urllib.request.build_opener(urllib.request.ProxyHandler({}))
            .open(urllib.request.Request(url, headers=headers))
            .status
        )
    except urllib.error.HTTPError as error:
        return error.code


def test_who_may_see_the_page(cli, spawn, broker, tmp_path):
    cli("ward", "--broker", broker.url, "--host", "0.0.0.0").refused("needs a login")
    url = spawn("ward", "--broker", broker.url, "--port", 0).stdout.readline().strip()
    assert url.startswith("http://127.0.0.1:")
    assert (status_of(url), status_of(url, Host="elsewhere.example")) == (200, 403)
    (tmp_path / "login").write_text("nurse:secret\n")
    url = (
        spawn("ward", "--broker", broker.url, "--port", 0, "--login-file", tmp_path / "login").stdout.readline().strip()
    )
    right, wrong = (f"Basic {base64.b64encode(login).decode()}" for login in (b"nurse:secret", b"nurse:guess"))
    assert [status_of(url + "events"), status_of(url, Authorization=wrong), status_of(url, Authorization=right)] == [
        401,
        401,
        200,
    ]


def test_the_demo_serves_a_ward_with_a_bradycardia(spawn, browser):
    demo = spawn("demo", "--beds", 2, "--seconds", 45)
    page = browser.new_page()
    page.goto(demo.stdout.readline().split()[-1])
    expect(page.locator(".tile", has_text="Bed 2")).to_contain_text("Bradycardia", timeout=45_000)
    expect(page.locator(".tile", has_text="Bed 1").locator(".alarms")).to_be_empty()
    demo.terminate()
    wait_until(lambda: demo.poll() == 0)


def test_the_board_is_bounded_and_takes_no_old_or_contradictory_number():
    beds = Board()
    beds.receive("cotside/w/old/vitals", vitals().encode(), True, 0)
    assert beds.everything(0) == []
    beds.receive("cotside/w/0/vitals", vitals(0, status="motion").encode(), False, 0)
    assert beds.everything(0)[0]["vitals"]["hr_bpm"] is None
    for number in range(1, 1000):
        for bed in (0, number):
            beds.receive(f"cotside/w/{bed}/vitals", vitals(number).encode(), False, 0)
    assert (len(beds.everything(0)), len(beds.everything(0)[0]["trend"]), beds.dropped) == (
        board.MAX_BEDS,
        board.TREND_S,
        500,
    )
