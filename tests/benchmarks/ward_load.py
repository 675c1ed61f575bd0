"""How long readings from many boxes take to reach the ward page. From tests/: python -m benchmarks.ward_load"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from paho.mqtt import client as mqtt
from playwright.sync_api import sync_playwright

from cotside import Reading
from support import COTSIDE
from support.mqtt import Mosquitto, program

# Notes when each tile's number changes, which is the moment that the page has it.
WATCH = """() => {
  window.seen = [];
  new MutationObserver((changes) => changes.forEach(({target}) => target.classList?.contains("hr") &&
    seen.push([target.closest(".tile").querySelector(".name").textContent, target.textContent, Date.now()])
  )).observe(document.querySelector("#beds"), {subtree: true, childList: true});
}"""


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def publish(boxes, seq, pace_s):
    """One reading and one second of wave from each box. Returns when each was sent."""
    sent, began = {}, time.time()
    for bed, box in enumerate(boxes):
        time.sleep(max(0, began + pace_s * bed / len(boxes) - time.time()))
        bpm = 100 + seq % 100
        sent[f"Bed {bed}", str(bpm)] = time.time()
        box.publish(
            f"cotside/load/{bed}/vitals",
            json.dumps(Reading(seq, seq, "ok", bpm, 0.97, "face", 44.0, boot="b").to_dict()),
            1,
        )
        box.publish(
            f"cotside/load/{bed}/waveform", json.dumps({"samples": np.sin(np.arange(30) * 0.42).round(3).tolist()})
        )
        box.loop_read()
    return sent


def main(count, seconds):
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        broker = Mosquitto(Path(folder))
        server = subprocess.Popen(
            [*COTSIDE, "ward", "--broker", broker.url, "--port", "0"], stdout=subprocess.PIPE, text=True
        )
        try:
            url, boxes = server.stdout.readline().strip(), []
            for _ in range(count):
                boxes.append(mqtt.Client(mqtt.CallbackAPIVersion.VERSION2))
                boxes[-1].connect("127.0.0.1", broker.port, keepalive=600)
            memory_mb = []
            for lap in range(2):  # Quickly fill every ten-minute trend, and then do it again.
                for seq in range(600 * lap, 600 * (lap + 1)):
                    publish(boxes, seq + 1, 0.1)
                memory_mb.append(round(resident_mb(server.pid), 1))
            page = playwright.chromium.launch(
                executable_path=program("chromium"), args=["--disable-background-networking"]
            ).new_page()
            page.goto(url)
            for seq in range(1201, 1206):
                publish(boxes, seq, 1)
            page.evaluate(WATCH)
            sent = {}
            for seq in range(1210, 1210 + seconds):
                sent |= publish(boxes, seq, 1)
            time.sleep(2)
            delays_s = [
                at_ms / 1000 - sent[bed, bpm] for bed, bpm, at_ms in page.evaluate("seen") if (bed, bpm) in sent
            ]
        finally:
            server.kill()
            broker.kill()
    delay_s = dict(zip(("p50", "p99", "max"), np.percentile(delays_s, [50, 99, 100]).round(2).tolist(), strict=True))
    print(
        json.dumps(
            {"sent": len(sent), "shown": len(delays_s), "delay_s": delay_s, "server_mb_after_each_lap": memory_mb}
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boxes", type=int, default=200)
    parser.add_argument("--seconds", type=int, default=30, choices=range(5, 91), metavar="5..90")
    options = parser.parse_args()
    main(options.boxes, options.seconds)
