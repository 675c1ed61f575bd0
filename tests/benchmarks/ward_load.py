"""How long readings from many boxes take to reach the ward page, and a bed's day to open, with the store on.

From tests/: python -m benchmarks.ward_load
"""

import argparse
import json
import os
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from paho.mqtt import client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from playwright.sync_api import sync_playwright

from cotside.publish.outbox import EXPIRES_S
from cotside_ward.messages import parse
from cotside_ward.store import Store
from support import COTSIDE
from support.mqtt import Mosquitto, program
from support.ward import iso, vitals

DAY_S = 86400
WAVE = json.dumps({"samples": np.sin(np.arange(30) * 0.42).round(3).tolist()})
# Notes when each tile's number changes, which is the moment that the page has it.
WATCH = """() => {
  window.seen = [];
  new MutationObserver((changes) => changes.forEach(({target}) => target.classList?.contains("hr") &&
    seen.push([target.closest(".tile").querySelector(".name").textContent, target.textContent, Date.now()])
  )).observe(document.querySelector("#beds"), {subtree: true, childList: true});
  window.opened = [];
  new MutationObserver(() => document.querySelector("#chart .mean") && window.clicked && requestAnimationFrame(() => {
    opened.push(performance.now() - clicked);
    window.clicked = null;
    document.querySelector("#detail").close();
  })).observe(document.querySelector("#chart"), {childList: true});
}"""
OPEN = '(n) => { window.clicked = performance.now(); document.querySelectorAll(".tile button")[n].click() }'


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def fill(path, beds):
    """A day of readings for each bed, with an alarm each hour. The first bed's is then copied to the others."""
    now_s, reading = time.time(), parse("cotside/load/0/record", vitals(boot="dayofbed").encode())[2]
    with closing(Store(path, keep_days=7)) as store, store.transaction():
        for seq in range(DAY_S):
            raised = [{"kind": "bradycardia", "priority": "high", "since": str(seq // 3600)}] * (seq % 3600 < 30)
            second = reading | {"seq": seq, "t_s": seq, "hr_bpm": 120.5 + seq % 40, "alarms": raised}
            store.add_reading(("load", "0"), second, now_s - DAY_S + seq, 0.0)
    with closing(sqlite3.connect(path)) as database:
        for bed in range(1, beds):
            with database:
                row = database.execute("INSERT INTO beds (ward, name) VALUES ('load', ?)", (bed,)).lastrowid
                for table in ("readings", "events"):
                    columns = ", ".join(column[1] for column in database.execute(f"PRAGMA table_info({table})"))
                    copied = columns.replace("bed", "?", 1)
                    database.execute(f"INSERT INTO {table} SELECT {copied} FROM {table} WHERE bed = 1", (row,))
    with path.open("rb") as file:  # So that each day is read from the disk, and not from memory.
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def publish(boxes, seq):
    """What each box sends in a second, spread over one. Returns when each reading was sent."""
    sent, began, expiry = {}, time.time(), Properties(PacketTypes.PUBLISH)
    expiry.MessageExpiryInterval = EXPIRES_S
    for bed, box in enumerate(boxes):
        time.sleep(max(0, began + bed / len(boxes) - time.time()))
        bpm = 100 + seq % 100
        sent[f"Bed {bed}", str(bpm)] = time.time()
        reading = vitals(seq, bpm, time=iso(time.time()))
        box.publish(f"cotside/load/{bed}/vitals", reading, 1, properties=expiry)
        box.publish(f"cotside/load/{bed}/record", reading, 1)
        box.publish(f"cotside/load/{bed}/waveform", WAVE)
        box.loop_read()
    return sent


def spread(seconds):
    return dict(zip(("p50", "p99", "max"), np.percentile(seconds, [50, 99, 100]).round(2).tolist(), strict=True))


def main(count, seconds, days):
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        fill(store := Path(folder, "ward.sqlite"), days)
        broker = Mosquitto(Path(folder))
        server = subprocess.Popen(
            [*COTSIDE, "ward", "--broker", broker.url, "--port", "0", "--store", store],
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            url, boxes = server.stdout.readline().strip(), []
            for _ in range(count):
                boxes.append(mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5))
                boxes[-1].connect("127.0.0.1", broker.port, keepalive=600)
            page = playwright.chromium.launch(
                executable_path=program("chromium"), args=["--disable-background-networking"]
            ).new_page()
            page.goto(url)
            for seq in range(1, 6):
                publish(boxes, seq)
            page.evaluate(WATCH)
            sent = {}
            for seq in range(6, 6 + seconds):
                if seq % 3 == 0:
                    page.evaluate(OPEN, seq // 3 % days)
                sent |= publish(boxes, seq)
            time.sleep(2)
            delays_s = [
                at_ms / 1000 - sent[bed, bpm] for bed, bpm, at_ms in page.evaluate("seen") if (bed, bpm) in sent
            ]
            with closing(sqlite3.connect(store)) as database:
                stored = database.execute("SELECT count(*) FROM readings WHERE boot = 'b' AND seq > 5").fetchone()[0]
            figures = {
                "sent": len(sent), "shown": len(delays_s), "stored": stored, "delay_s": spread(delays_s),
                "day_opens_s": spread(np.array(page.evaluate("opened")) / 1000),
                "server_mb": round(resident_mb(server.pid)),
                "mb_a_bed_day": round(store.stat().st_size / days / 2**20, 1),
            }  # fmt: skip
        finally:
            server.kill()
            broker.kill()
    print(json.dumps(figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boxes", type=int, default=200)
    parser.add_argument("--seconds", type=int, default=30, choices=range(5, 91), metavar="5..90")
    parser.add_argument("--days", type=int, help="how many beds begin with a day in the store (default: all)")
    options = parser.parse_args()
    main(options.boxes, options.seconds, options.days or options.boxes)
