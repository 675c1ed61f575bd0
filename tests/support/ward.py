"""A box with no camera, a ward server, and messages for it."""

import csv
import io
import json
import secrets
import threading
import time
import urllib.request
from contextlib import closing, contextmanager
from datetime import datetime, timezone
from urllib.parse import urlencode

from cotside import Reading
from cotside.publish.login import Login
from cotside.publish.publisher import Publisher
from cotside.settings import Settings
from cotside_ward.server import WardServer
from cotside_ward.store import Store
from support import wait_until


def iso(at_s):
    return datetime.fromtimestamp(at_s, timezone.utc).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def vitals(seq=1, hr_bpm=142.4, **fields):
    return json.dumps(
        Reading(seq, seq, "ok" if hr_bpm else "motion", hr_bpm, 0.96, "face", 44.0, boot="b").to_dict() | fields
    )


def alarms(*raised, since="x"):
    return json.dumps({"schema": 1, "active": [{"kind": k, "priority": p, "since": since} for k, p in raised]})


class Box:
    """The real publisher of bed 3, given twenty readings a second."""

    def __init__(self, url, state_dir, hr_bpm=140, **settings):
        self.settings = Settings(**{"broker": url, "ward": "nicu", "bed": "3", "state_dir": state_dir} | settings)
        self.publisher = Publisher(self.settings, Login.of(self.settings))
        self.boot, self._hr_bpm, self._stopping = secrets.token_hex(4), hr_bpm, threading.Event()
        self.seq = 0
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while not self._stopping.is_set():
            self.seq += 1
            place = {"ward": "nicu", "bed": self.settings.bed, "boot": self.boot, "time": iso(time.time())}
            status = "ok" if self._hr_bpm else "motion"
            self.publisher.reading(Reading(self.seq, self.seq / 20, status, self._hr_bpm, 0.96, **place), 0)
            self._stopping.wait(0.05)

    def stop(self, clean=True):
        if not self._stopping.is_set():
            self._stopping.set()
            self._thread.join()
            self.publisher.close(clean)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()


@contextmanager
def ward_server(broker_url, folder, mqtt5=True):
    """Gives the server once it has subscribed."""
    login = Login(Login.of(Settings(broker=broker_url)).broker, try_mqtt5=mqtt5)
    with closing(Store(folder / "ward.sqlite", 7)) as store, closing(WardServer(login, store=store)) as server:
        assert server.feed.link.tried.wait(20)
        connection = server.feed.link.connection
        before_s = connection.heard_s
        connection.ping()
        wait_until(lambda: connection.heard_s > before_s)
        yield server


def fetch(url, route, bed="3", data=None, headers=(), **query):
    request = urllib.request.Request(
        f"{url}{route}?{urlencode({'ward': 'nicu', 'bed': bed} | query)}", data, dict(headers)
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return response.read().decode("utf-8-sig")


def exported(url, table="readings", **query):
    return list(csv.DictReader(io.StringIO(fetch(url, f"{table}.csv", **query), newline="")))
