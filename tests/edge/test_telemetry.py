"""cotside contacts only what it was given.

A real library that may have its telemetry on runs only in a network namespace with no route out. The other tests load
a stand-in for it.
"""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import save_file

from cotside.cameras.writer import write_video
from support import COTSIDE, ROOT, need
from support.mqtt import program

SWITCH = "ORT_DISABLE_TELEMETRY"
PORT = 1883  # Any port is free in a new namespace.
SEAL = ("--map-root-user", "--net", "--pid", "--fork", "--kill-child")
IN_THE_NAMESPACE = """
ip link set lo up
if [ -n "$SERVER" ]; then
    $SERVER 2>server.log &
    until ss --listening --tcp --numeric | grep -q LISTEN; do sleep 0.05; done
fi
strace --follow-forks --seccomp-bpf --trace=connect,sendto,sendmsg,sendmmsg,getsockname --output=calls.log "$@"
"""
STAND_IN = f"""
import os
with open(os.environ["NOTES"], "a") as notes:
    print(repr(os.environ.get("{SWITCH}")), file=notes)
raise SystemExit
"""
WITH_CORES_OFFLINE = """
from cotside.engines import hardware, onnx_runtime
hardware.offline_cores = lambda: "only cores 0-3 of 0-7 are online"
onnx_runtime.OnnxEngine(b"")
"""


def bare_environment(folder, switch):
    """Nothing is inherited, since ONNX Runtime also keeps quiet when it finds a variable that CI services set."""
    (folder / "home").mkdir(exist_ok=True)
    environment = {"HOME": str(folder / "home"), "PATH": f"{os.environ['PATH']}{os.pathsep}/usr/sbin"}
    return environment | ({} if switch is None else {SWITCH: switch})


def reached_in(calls):
    """Each (address, port) in strace's log but the process's own: paho wakes its thread by connecting to itself."""
    own, reached = set(), set()
    for call in calls.splitlines():
        for port, address in re.findall(r'sin6?_port=htons\((\d+)\)[^"]*"([^"]+)"', call):
            (own if "getsockname" in call else reached).add((address, int(port)))
    return reached - own


@pytest.fixture
def sealed(tmp_path):
    """Runs a command, perhaps beside a server. Gives its result, and all that it tried to reach."""
    unshare, *_ = map(program, ("unshare", "strace", "ip", "ss"))
    trial = subprocess.run([unshare, *SEAL, "strace", "true"], capture_output=True)
    need(trial.returncode == 0, "this user may not make a network namespace, or trace a process in it")

    def run(*command, switch=None, server="", **variables):
        done = subprocess.run(
            [unshare, *SEAL, "sh", "-ec", IN_THE_NAMESPACE, "sh", *map(str, command)],
            env=bare_environment(tmp_path, switch) | {"SERVER": server} | variables,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=120,
        )
        return done, reached_in((tmp_path / "calls.log").read_text())

    return run


def left_in_home(folder):
    return [path.name for path in (folder / "home").rglob("*") if path.is_file()]


def with_stand_in(folder, code, switch, source=STAND_IN):
    (folder / "onnxruntime.py").write_text(source)
    variables = {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path]), "NOTES": str(folder / "notes")}
    environment = bare_environment(folder, switch) | variables
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120)


def test_a_box_contacts_only_its_broker_and_keeps_no_device_id(sealed, tmp_path, frames):
    """ONNX Runtime would wait 9 s before its first report, but it writes the id and the queue as it loads."""
    write_video(tmp_path / "cot.mkv", frames[:75])
    (tmp_path / "broker.conf").write_text(f"user root\nlistener {PORT} 127.0.0.1\nallow_anonymous true\n")
    place = ("--broker", f"mqtt://127.0.0.1:{PORT}", "--ward", "nicu", "--bed", 3, "--state-dir", "state")
    server = f"{program('mosquitto')} -v -c broker.conf"
    done, reached = sealed(*COTSIDE, "run", "--source", "cot.mkv", *place, switch="0", server=server)
    assert done.returncode == 0, done.stderr
    assert "cotside/nicu/3/vitals" in (tmp_path / "server.log").read_text()
    assert (reached, left_in_home(tmp_path)) == ({("127.0.0.1", PORT)}, [])


def test_the_python_api_contacts_nothing_and_keeps_no_device_id(sealed, tmp_path):
    code = "import cotside, sys; cotside.Monitor().close(); assert 'onnxruntime' in sys.modules"
    done, reached = sealed(sys.executable, "-c", code)
    assert (done.returncode, done.stderr, reached, left_in_home(tmp_path)) == (0, "", set(), [])


@pytest.mark.parametrize("switch", [None, "", "0"])
@pytest.mark.parametrize("package", sorted(path.parent.name for path in ROOT.glob("*/cotside*/__init__.py")))
def test_importing_any_package_switches_it_off(tmp_path, package, switch):
    with_stand_in(tmp_path, f"import {package}, onnxruntime", switch)
    assert (tmp_path / "notes").read_text().split() == ["'1'"]


def test_it_is_off_in_the_trial_with_cores_offline(tmp_path):
    with_stand_in(tmp_path, WITH_CORES_OFFLINE, "0")
    assert (tmp_path / "notes").read_text().split() == ["'1'", "'1'"]  # The child's, and then the parent's.


@pytest.mark.parametrize(("switch", "warns"), [(None, True), ("", True), ("0", True), ("1", False), ("True", False)])
def test_a_program_that_loaded_it_first_with_telemetry_on_is_warned(tmp_path, switch, warns):
    done = with_stand_in(tmp_path, "import onnxruntime, cotside", switch, source="")
    assert (done.returncode, f"{SWITCH}=1" in done.stderr) == (0, warns)


def test_pack_asks_the_index_for_wheels_and_not_for_a_newer_pip(sealed, tmp_path):
    """The index is empty, so packing ends at the first wheel."""
    server = f"{sys.executable} -m http.server {PORT} --bind 127.0.0.1 --directory home"
    index = {"PIP_INDEX_URL": f"http://127.0.0.1:{PORT}/simple", "PIP_CONFIG_FILE": os.devnull}
    done, reached = sealed(*COTSIDE, "pack", "--platform", "jetson-jp6", server=server, **index)
    assert "cannot be fetched" in done.stderr
    asked = re.findall(r"GET /simple/([^/]+)/", (tmp_path / "server.log").read_text())
    assert (reached, bool(asked), "pip" in asked) == ({("127.0.0.1", PORT)}, True, False)


@pytest.mark.slow
def test_a_swin_that_names_a_kernel_on_the_hub_is_refused_without_asking_the_hub(sealed, tmp_path):
    """transformers looks such a kernel up in spite of `local_files_only`."""
    config = {"model_type": "swin", "embed_dim": 4, "depths": [1], "num_heads": [1]}
    (tmp_path / "config.json").write_text(json.dumps(config | {"attn_implementation": "example/attention"}))
    save_file({"unused": np.zeros(1, np.float32)}, tmp_path / "model.safetensors")
    code = "import pathlib, cotside_training.pain.audio as audio; audio.Swin(pathlib.Path.cwd())"
    done, reached = sealed(sys.executable, "-c", code, HF_HUB_OFFLINE="0", HF_ENDPOINT=f"http://127.0.0.1:{PORT}")
    assert ("cannot be loaded" in done.stderr, reached) == (True, set())
