import base64
import itertools
import ssl
import subprocess

import pytest

from cotside.cameras.frame import CameraLostError
from cotside.errors import InputError
from cotside.publish.login import Login
from cotside.settings import Settings, exposed_password
from support import ROOT, cotside, rtsp, wait_until, write_trace
from support.mqtt import Mosquitto, Subscriber, free_port, program
from support.ward import Box

PASSWORD = "correct hörse"


def run(name, *arguments, cwd):
    return subprocess.run([program(name), *arguments], check=True, capture_output=True, text=True, cwd=cwd).stdout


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_sample_acl_keeps_bed_3_out_of_bed_4(secure, tmp_path, caplog):
    box, subscriber = secure
    settings = {flag.replace("-", "_"): value for flag, value in box.items() if flag != "source"}
    with Box(None, tmp_path, **settings), Box(None, tmp_path, **settings | {"bed": "4"}):
        wait_until(lambda: "ACL" in caplog.text and subscriber.on("vitals"))
    assert {message.topic.split("/")[2] for message in subscriber.messages} == {"3"}


@pytest.mark.parametrize(
    ("url", "warned"), [("mqtt://broker.example", True), ("mqtts://broker.example", False), ("mqtt://[::1]", False)]
)
def test_plain_mqtt_to_another_host_gets_a_warning(caplog, url, warned):
    Login.of(Settings(broker=url))  # This connects to nothing.
    assert ("plain MQTT" in caplog.text) == warned


@pytest.fixture
def camera(keys, frames):
    """Opens a camera that has the server's certificate and wants a login. Also gives the requests that it has had."""
    context, heard = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(keys / "server.crt", keys / "server.key")

    def open_camera(host="127.0.0.1", ca=None, fingerprint_of=None):
        url = rtsp.serve(frames[:30], context, heard=heard).replace("127.0.0.1", f"nurse:secret@{host}")
        asked = ("x509", "-noout", "-fingerprint", "-sha256", "-in", f"{fingerprint_of}.crt")
        fingerprint = fingerprint_of and run("openssl", *asked, cwd=keys)
        return Settings(source=url, camera_ca_file=ca and keys / ca, camera_fingerprint=fingerprint).open_source()

    return open_camera, heard


@pytest.mark.parametrize("trust", [{"ca": "ca.crt"}, {"fingerprint_of": "server", "host": "localhost"}, {}])
def test_a_camera_is_verified_or_else_warned_of(camera, caplog, trust):
    open_camera, heard = camera
    with open_camera(**trust) as source:
        assert len(list(itertools.islice(source, 5))) == 5
        assert ("not verified" in caplog.text, "certificate" in source.notes) == (not trust, not trust)
    assert heard[-1]["Authorization"] == f"Basic {base64.b64encode(b'nurse:secret').decode()}"
    assert "secret" not in caplog.text


@pytest.mark.parametrize(
    "trust",
    [
        {"ca": "stranger.crt"}, {"ca": "ca.crt", "host": "localhost"},
        {"fingerprint_of": "stranger"}, {"ca": "ca.crt", "fingerprint_of": "box"},
    ],
)  # fmt: skip
def test_a_camera_with_the_wrong_certificate_is_sent_nothing(camera, trust):
    open_camera, heard = camera
    with pytest.raises(CameraLostError, match="not trusted") as caught:
        open_camera(**trust)
    assert (heard, "secret" in str(caught.value)) == ([], False)


def test_a_certificate_for_a_camera_without_tls_is_a_mistake(keys):
    with pytest.raises(InputError, match="rtsps://"):
        Settings(source=f"rtsp://127.0.0.1:{free_port()}/cot", camera_ca_file=keys / "ca.crt").open_source()


@pytest.mark.parametrize(
    ("text", "mode", "exposed"),
    [
        ('source = "rtsp://nurse:secret@camera/cot"', 0o644, True),
        ('source = "rtsp://nurse:secret@camera/cot"', 0o640, False),
        ('# source = "RTSPS://camera/user=nurse&password=secret"', 0o644, True),
        ('source = "rtsps://nurse@camera:322/cot"\npassword_file = "password"', 0o644, False),
    ],
)
def test_a_cameras_password_that_everyone_can_read_is_warned_of(cli, tmp_path, text, mode, exposed):
    (path := tmp_path / "box.toml").write_text(text)
    path.chmod(mode)
    assert bool(exposed_password(path)) == exposed
    log = cli("run", "--config", path).err  # With no ward set, it stops before it connects to anything.
    assert ("everyone can read" in log, "secret" in log) == (exposed, False)
