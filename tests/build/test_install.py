import hashlib
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from contextlib import nullcontext
from fnmatch import fnmatch
from types import SimpleNamespace

import pytest

from cotside.settings import load_settings
from cotside_build import installer
from cotside_build.packing import pack
from support import ROOT, need, wait_until, write_trace
from support.mqtt import program

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("install")]
PLACE = ("--ward", 'Néo "A"', "--bed", "3", "--broker", "mqtt://127.0.0.1:1")


def own_wheel(folder, tags):
    """What `pip wheel pycuda` leaves on a Jetson, less the code."""
    with zipfile.ZipFile(path := folder / f"pycuda-2026.1-{tags}.whl", "w") as wheel:
        wheel.writestr("pycuda/driver.py", "")
        wheel.writestr("pycuda-2026.1.dist-info/METADATA", "Name: pycuda\nRequires-Dist: platformdirs>=2.2.0\n")
    return path


def unpacked(folder, platform_name, added=()):
    archive = pack(platform_name, None, folder, added)
    assert (folder / f"{archive.name}.sha256").read_text().split() == [
        hashlib.sha256(archive.read_bytes()).hexdigest(),
        archive.name,
    ]
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return folder / archive.name.removesuffix(".tar.gz")


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    need((sys.platform, platform.machine()) == ("linux", "x86_64"), "this archive runs on Linux on x86-64")
    return unpacked(tmp_path_factory.mktemp("pack"), "x86_64")


def install(archive, root, *flags):
    """With nothing but the standard library, and with pip, were it called, barred from any index."""
    command = [sys.executable, "-S", archive / "install", "--root", root, *flags]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PIP_NO_INDEX": "1"})


def variant(archive, folder, version, broken=False):
    shutil.copytree(archive, folder, copy_function=os.link)
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["version"] = version
    manifest["files"] = {
        name: digest for name, digest in manifest["files"].items() if not (broken and "onnxruntime" in name)
    }
    (folder / "manifest.json").unlink()
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def assert_only_the_service_reads(config, root):
    assert config.stat().st_mode & 0o777 == 0o640
    assert os.geteuid() or re.search(f"cotside:.:{config.stat().st_gid}:", (root / "etc/group").read_text())


def test_install_twice_publish_upgrade_roll_back_and_undo(archive, tmp_path, broker, subscriber):
    root, config = tmp_path / "root", tmp_path / "root/etc/cotside/cotside.toml"

    def current():
        return (root / "opt/cotside/current").resolve().name

    assert "--ward" in install(archive, root).stderr
    for flags in (PLACE, ("--broker", broker.url)):
        done = install(archive, root, *flags)
        assert done.returncode == 0, done.stderr
    assert "not found: TensorRT" in done.stderr
    assert (root / "etc/systemd/system/multi-user.target.wants/cotside.service").is_file()
    assert (root / "etc/cotside/password").stat().st_mode & 0o077 == 0
    assert os.geteuid() or (root / "etc/passwd").read_text().count("cotside:") >= 1
    subprocess.run(
        [
            root / "usr/local/bin/cotside",
            "run",
            "--config",
            config,
            "--source",
            write_trace(tmp_path / "t.csv", seconds=2),
        ],
        check=True,
    )
    assert wait_until(lambda: subscriber.on("vitals"))[0].topic == 'cotside/Néo "A"/3/vitals'

    (spool,) = (root / "var/lib/cotside").glob("*.sqlite")
    assert config.stat().st_mode & 0o777 == 0o644
    config.write_text(config.read_text().replace('"kinect"', '"rtsp://admin:hunter2@127.0.0.1/cot"'))
    first, settings = current(), config.read_bytes()
    failed = install(variant(archive, tmp_path / "bad", "8.0", broken=True), root, "--bed", "9")
    assert (failed.returncode, current(), config.read_bytes()) == (1, first, settings)
    assert_only_the_service_reads(config, root)
    config.chmod(0o644)
    assert install(variant(archive, tmp_path / "good", "9.0"), root).returncode == 0
    assert (current()[:3], config.read_bytes(), spool.exists()) == ("9.0", settings, True)
    assert_only_the_service_reads(config, root)
    assert install(archive, root, "--undo").returncode == 0
    assert current() == first
    assert (install(archive, root, "--bed", "a/b").returncode, config.read_bytes()) == (2, settings)
    shutil.rmtree(root)


@pytest.mark.parametrize(
    ("statuses", "fails"), [(["", "camera_lost", "warming_up"], False), (["camera_lost"] * 99, True)]
)
def test_an_upgrade_waits_to_see_the_camera_again(tmp_path, monkeypatch, statuses, fails):
    def systemctl(command, **options):
        return subprocess.CompletedProcess(command, 0, "active\n" if "ActiveState" in command else statuses.pop(0))

    monkeypatch.setattr(subprocess, "run", systemctl)
    monkeypatch.setattr(installer, "time", SimpleNamespace(sleep=lambda seconds: None))
    box = installer.Box(tmp_path)
    box.runs_systemd = True
    with pytest.raises(installer.InstallError, match="no frames") if fails else nullcontext():
        box.wait_for_camera()
        assert not statuses


def test_a_damaged_archive_is_refused(archive, tmp_path):
    copy = variant(archive, tmp_path / "copy", "1")
    next(copy.glob("wheels/numpy*")).unlink()
    done = install(copy, tmp_path / "root", *PLACE)
    assert (done.returncode, "numpy" in done.stderr, (tmp_path / "root").exists()) == (2, True, False)


@pytest.mark.parametrize(("name", "tag"), [("jetson-jp6", "cp310"), ("jetson-jp7", "cp312")])
def test_a_jetson_archive_has_all_its_wheels_and_goes_into_an_image(tmp_path, name, tag):
    archive = unpacked(tmp_path, name, [own_wheel(tmp_path, f"{tag}-{tag}-linux_aarch64")])
    wheels = {path.name.partition("-")[0]: path.name for path in archive.glob("wheels/*.whl")}
    assert {"cotside", "av", "onnx", "onnxruntime", "opencv_python_headless", "pydantic_core"} <= wheels.keys()
    assert all("aarch64" in wheel or wheel.endswith("any.whl") for wheel in wheels.values())
    assert (tag in wheels["numpy"], "tomli" in wheels) == (True, tag == "cp310")
    done = install(archive, tmp_path / "image", *PLACE)
    assert done.returncode == 0, done.stderr
    assert {"pycuda", "platformdirs"} <= {path.name for path in tmp_path.glob("image/opt/cotside/current/lib/*")}
    assert ("TensorRT" in done.stderr, "pycuda" in done.stderr) == (True, False)
    assert load_settings({"config": tmp_path / "image/etc/cotside/cotside.toml"}).ward == 'Néo "A"'
    shutil.rmtree(tmp_path)


def test_a_wheel_that_does_not_suit_the_box_is_refused(cli, tmp_path):
    def packing(wheel):
        return cli("pack", "--platform", "jetson-jp6", "--out", tmp_path, "--wheel", wheel)

    for tags in ("cp312-cp312-linux_aarch64", "cp310-cp310-linux_x86_64"):
        packing(own_wheel(tmp_path, tags)).refused("not for Python 3.10 on aarch64")
    (damaged := own_wheel(tmp_path, "cp310-cp310-linux_aarch64")).write_text("cut short")
    packing(damaged).refused("not a wheel")


def directives(unit, key):
    lines = (ROOT / "systemd" / unit).read_text().splitlines()
    return [line.partition("=")[2] for line in lines if line.startswith(f"{key}=")]


@pytest.mark.parametrize("driver", ["17000000.gpu", "host1x-fence", "misc", "nvidia-uvm", "usb_device", "video4linux"])
def test_the_service_may_open_each_drivers_devices(driver):
    """By their names in /proc/devices. The boot test tries a driver that loads late."""
    assert any(fnmatch(f"char-{driver}", rule.split()[0]) for rule in directives("cotside.service", "DeviceAllow"))


def test_neither_the_monitor_nor_the_boot_waits_for_the_build():
    assert not any("cotside" in units for units in directives("cotside.service", "After"))
    assert (directives("cotside-build.service", "Before"), directives("cotside-build.service", "Type")) == (
        [],
        ["exec"],
    )


def test_the_units_verify_and_the_service_is_hardened(tmp_path):
    for unit in ROOT.glob("systemd/*.service"):  # Verifying also looks for the program.
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/cotside/current/bin/cotside", sys.executable))
    analyze = program("systemd-analyze")
    done = subprocess.run(
        [analyze, "verify", "--recursive-errors=no", *tmp_path.glob("*.service")], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    done = subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=30", ROOT / "systemd/cotside.service"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
