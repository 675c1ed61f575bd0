import os
import subprocess
import sys
import zipfile

import pytest

from support import ROOT, need

pytestmark = pytest.mark.slow


def call(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_wheel_and_a_git_install_run_outside_the_checkout_without_torch(tmp_path, video):
    need((ROOT / ".git").exists(), "this is not a git checkout")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    packages = {name.partition("/")[0] for name in zipfile.ZipFile(wheel).namelist()}
    assert packages > {"cotside", "cotside_build", "cotside_calibration", "cotside_training", "cotside_ward"}
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "box")
    python, cotside = tmp_path / "box/bin/python", tmp_path / "box/bin/cotside"
    pip = (sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile")
    for source in ([wheel], ["--force-reinstall", "--no-deps", f"git+file://{ROOT}"]):
        call(*pip, *source)
        last = call(cotside, "analyze", video, cwd=tmp_path).splitlines()[-1].split()
        assert float(last[2]) == pytest.approx(140, abs=2)
    assert "train" in call(cotside, "--help")
    assert not [name for name in os.listdir(next((tmp_path / "box/lib").glob("*/site-packages"))) if "torch" in name]
