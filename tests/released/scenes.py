"""What is done to a box and a ward's server, by the release in `write_files.py` and by today's code in the tests.

Only commands, topics and routes are used, so the same steps suit every release.
"""

import json
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from datetime import datetime, timezone
from urllib.error import HTTPError

from support import COTSIDE, cotside, wait_until
from support.mqtt import Mosquitto, Subscriber

BOX_SETTINGS = 'ward = "nicu"\nbed = "3"\nfhir = true\nfhir_every_s = 1\n[alarms]\nsignal_lost_s = 2\n'
TEXT_TOPICS = ("status", "doctor")
# The ward's clock stands still here, so its records never grow old and its trends always have the same bins.
NOW_S = datetime(2026, 12, 20, 9, tzinfo=timezone.utc).timestamp()
CLOSED_S = NOW_S - 1800
AT_A_FIXED_TIME = """
import sys, time
time.time = lambda: float(sys.argv[1])
from cotside.cli import main
sys.exit(main(sys.argv[2:]))
"""
OPEN, CLOSED = "ward=nicu&bed=3", f"ward=nicu&bed=3&closed_s={CLOSED_S}"
ROUTES = (
    "",
    *(f"record?{OPEN}&hours={hours}" for hours in (1, 6, 24, 5)),
    *(f"{route}?{record}" for route in ("record", "readings.csv", "events.csv") for record in (OPEN, CLOSED)),
    "readings.csv?ward=nicu&bed=2",
    "record?ward=nicu&bed=unused",
    "record?ward=nicu",
    f"record?{OPEN}&closed_s=1",
)
SHOWN_TOPICS = ("status", "alarms", "vitals", "waveform", "health", "claim")


def merged(messages):
    """One message with every field that any has, each with its first value that is not null or empty."""
    given = [message for message in messages if message not in (None, [])] or messages
    if not isinstance(given[0], dict):
        return given[0]
    keys = dict.fromkeys(key for message in given for key in message)
    return {key: merged([message[key] for message in given if key in message]) for key in keys}


def iso(at_s):
    return datetime.fromtimestamp(at_s, timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.000Z")


def run_box(folder, state, trace):
    """`run` and then `doctor`. Gives each topic's messages, and how they were delivered."""
    broker = Mosquitto(folder)
    try:
        subscriber = Subscriber(broker.port)
        (folder / "box.toml").write_text(BOX_SETTINGS)
        box = ("--config", folder / "box.toml", "--broker", broker.url, "--state-dir", state)
        subprocess.run([*COTSIDE, "run", *box, "--source", trace], check=True, timeout=120)
        assert cotside("doctor", "--only", "broker", *box).code == 0
        wait_until(lambda: subscriber.on("doctor"))
        latecomer = Subscriber(broker.port, name="latecomer")
        latecomer.client.publish("cotside/end", "", 1)  # It arrives after all that was retained.
        wait_until(lambda: latecomer.on("end"))
        latecomer.close()
        subscriber.close()
    finally:
        broker.kill()
    topics = sorted({m.topic.removeprefix("cotside/nicu/3/") for m in subscriber.messages if m.topic != "cotside/end"})
    messages = {t: [m.text for m in subscriber.on(t)] if t in TEXT_TOPICS else subscriber.json(t) for t in topics}
    return messages, {t: {"qos": subscriber.on(t)[0].qos, "retained": bool(latecomer.on(t))} for t in topics}


@contextmanager
def ward_server(broker, state, now_s=NOW_S):
    """`cotside ward`, which gives its address."""
    flags = ("--broker", broker.url, "--port", "0", "--state-dir", state)
    command = [sys.executable, "-c", AT_A_FIXED_TIME, str(now_s), "ward", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


def _open(address, content_type=None):
    request = urllib.request.Request(address, *((b"{}", {"Content-Type": content_type}) if content_type else ()))
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30)
    except HTTPError as refusal:
        return refusal


def ask(url, route, post=None):
    """The status and, on success, the type and any JSON or CSV. `post` is the type of a body to send."""
    with _open(url + route, post) as response:
        if response.status != 200:
            return {"status": response.status}
        kind, text = response.headers.get_content_type(), response.read().decode()
        answer = {"status": 200, "type": kind}
        if kind == "text/csv":
            return answer | {"saved_as": response.headers.get_filename(), "lines": text.splitlines()}
        return answer | ({"json": json.loads(text)} if kind == "application/json" else {})


def events(url):
    with _open(url + "events") as stream:
        assert stream.headers.get_content_type() == "text/event-stream"
        yield from (json.loads(line.removeprefix(b"data:")) for line in stream if line.startswith(b"data:"))


def publish(subscriber, bed, topic, message):
    payload = message if isinstance(message, str) else json.dumps(message)
    subscriber.client.publish(f"cotside/nicu/{bed}/{topic}", payload, 1).wait_for_publish(10)


def await_subscription(url, subscriber):
    """Until a message gets through to the page."""
    stream = events(url)

    def has_come():
        publish(subscriber, "probe", "status", "online")
        return any(bed["bed"] == "probe" for bed in next(stream)["beds"])

    wait_until(has_come)
    stream.close()


def watch_bed(url, subscriber, messages):
    """Publishes a box's messages as bed 4. Gives that bed's changes, merged, and the first event of a new page."""
    live = {"status": "online", "vitals": messages["vitals"] | {"status": "ok", "time": iso(NOW_S)}}
    live["claim"] = messages["claim"] | {"state": "refused"}
    stream, seen = events(url), []
    next(stream)
    for topic in SHOWN_TOPICS:
        publish(subscriber, 4, topic, (messages | live)[topic])

    def only_the_bed(event):
        return event | {"beds": [bed for bed in event["beds"] if bed["bed"] == "4"]}

    def all_have_come():
        seen.append(only_the_bed(next(stream)))
        return set(SHOWN_TOPICS) <= {topic for event in seen for bed in event["beds"] for topic in bed}

    wait_until(all_have_come)
    stream.close()
    changes = seen[-1] | {"beds": [merged([bed for event in seen for bed in event["beds"]])]}
    return {"changes": changes, "first": only_the_bed(next(events(url)))}
