import subprocess

import pytest

from cotside.publish.login import Login
from cotside.settings import Settings
from support import ROOT, cotside, wait_until, write_trace
from support.mqtt import Mosquitto, Subscriber, free_port, program

PASSWORD = "correct hörse"


def run(name, *arguments, cwd):
    subprocess.run([program(name), *arguments], check=True, capture_output=True, cwd=cwd)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name, signed in (("ca", False), ("stranger", False), ("server", True), ("box", True)):
        by = [
            "-CA",
            "ca.crt",
            "-CAkey",
            "ca.key",
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-addext",
            "basicConstraints=CA:FALSE",
        ]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        run(
            "openssl",
            "req",
            "-x509",
            *key,
            "-subj",
            f"/CN={name}",
            "-out",
            f"{name}.crt",
            *(by if signed else ["-addext", "keyUsage=keyCertSign"]),
            cwd=folder,
        )
    (folder / "passwords").touch()
    for user in ("nicu-3", "nicu-ward"):
        run("mosquitto_passwd", "-b", "passwords", user, PASSWORD, cwd=folder)
    (folder / "right").write_text(PASSWORD + "\r\n", "utf-8")
    (folder / "wrong").write_text("battery staple")
    return folder


@pytest.fixture
def secure(tmp_path, keys):
    """The flags of a box that the broker lets in, and a subscriber."""
    port = free_port()
    broker = Mosquitto(
        tmp_path,
        f"password_file {keys}/passwords\nacl_file {ROOT}/systemd/mosquitto.acl\nlistener {port} 127.0.0.1\n"
        f"cafile {keys}/ca.crt\ncertfile {keys}/server.crt\nkeyfile {keys}/server.key\nrequire_certificate true",
    )
    subscriber = Subscriber(broker.port, login=("nicu-ward", PASSWORD))
    files = {"password-file": "right", "ca-file": "ca.crt", "cert-file": "box.crt", "key-file": "box.key"}
    box = {
        "broker": f"mqtts://127.0.0.1:{port}",
        "ward": "nicu",
        "bed": "3",
        "username": "nicu-3",
        "source": write_trace(tmp_path / "t.csv", seconds=2),
    }
    yield box | {flag: keys / name for flag, name in files.items()}, subscriber
    subscriber.close()
    broker.kill()


def flags(box):
    return [f"--{flag}={value}" for flag, value in box.items() if value]


def test_tls_with_a_client_certificate_and_systemds_credentials(secure, keys, tmp_path):
    box, subscriber = secure
    (tmp_path / "password").write_bytes((keys / "right").read_bytes())
    (tmp_path / "key").write_bytes((keys / "box.key").read_bytes())
    result = cotside(
        "run", *flags(box | {"password-file": None, "key-file": None}), env={"CREDENTIALS_DIRECTORY": str(tmp_path)}
    )
    assert result.code == 0, result.err
    wait_until(lambda: len(subscriber.on("vitals")) == 2)
    assert PASSWORD not in result.err + result.out


def test_each_failure_gives_its_cause(cli, secure, keys):
    box, _ = secure
    for change, cause in (
        ({"password-file": keys / "wrong"}, "refused the login"),
        ({"ca-file": keys / "stranger.crt"}, "not trusted"),
        ({"broker": box["broker"].replace("127.0.0.1", "localhost")}, "Hostname mismatch"),
        ({"cert-file": None, "key-file": None}, "cert_file"),
        ({"bed": "4"}, "ACL"),
    ):
        result = cli("doctor", "--only", "broker", *flags(box | change))
        assert (result.code, cause in result.out) == (1, True), result.out
    result = cotside("run", *flags(box | {"password-file": keys / "wrong"}))
    assert (result.code, "refused the login" in result.err, "battery" in result.err) == (1, True, False)


def test_the_sample_acl_keeps_bed_3_out_of_bed_4(secure):
    box, subscriber = secure
    assert "ACL" in cotside("run", *flags(box | {"bed": "4"})).err
    assert cotside("run", *flags(box)).code == 0
    wait_until(lambda: subscriber.on("vitals"))
    assert {message.topic.split("/")[2] for message in subscriber.messages} == {"3"}


@pytest.mark.parametrize(
    ("url", "warned"), [("mqtt://broker.example", True), ("mqtts://broker.example", False), ("mqtt://[::1]", False)]
)
def test_plain_mqtt_to_another_host_gets_a_warning(caplog, url, warned):
    Login.of(Settings(broker=url))  # This connects to nothing.
    assert ("plain MQTT" in caplog.text) == warned
