import itertools
import sys

import numpy as np
import pytest

from cotside import open_source
from cotside.cameras import open_with
from cotside.cameras.controls import Controls
from cotside.cameras.depth_mapping import DepthMapping
from cotside.cameras.frame import CameraLostError
from cotside.cameras.writer import write_video
from cotside.settings import load_settings
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.kinect import CALIBRATION
from cotside_calibration.phantom.video import Phantom
from support import cotside, kinect


@pytest.fixture
def plug_in(monkeypatch):
    def install(**options):
        monkeypatch.setitem(sys.modules, "pyk4a", kinect.library(**options))
        return sys.modules["pyk4a"].devices

    return install


def test_the_real_recording_opens_with_depth_and_no_sdk(data):
    with open_source(data / "kinect/recording.mkv") as source:
        (frame,) = source
    assert (frame.t_s, frame.colour.shape, frame.depth_mm.shape) == (0, (360, 640, 3), (90, 160))
    assert 500 < np.median(frame.depth_mm[frame.depth_mm > 0]) < 5000


def test_invalid_depth_stays_invalid_and_the_nearer_surface_wins():
    mapping, raw = DepthMapping(CALIBRATION, (640, 576), (1280, 720)), np.full((576, 640), 1000, np.uint16)
    assert (mapping(raw)[25:80, 40:120] > 0).all()
    assert not mapping(0 * raw).any()
    raw[250:330, 200:280], raw[250:330, 350:430] = 0, 500
    middle = mapping(raw)[25:65, 40:120]
    assert (middle == 0).sum() > 100
    assert not ((middle > 0) & (abs(middle - 500.0) > 30) & (abs(middle - 1000.0) > 60)).any()
    assert (abs(middle - 500.0) <= 30).sum() == pytest.approx((80 * 0.48 * 160 / (0.49 * 1024)) ** 2, rel=0.3)


@pytest.mark.parametrize(("source", "exposure"), [("kinect", 16670), ("kinect:orbbec", 167)])
def test_controls_are_locked_with_the_mains_first(plug_in, source, exposure):
    devices = plug_in()
    with open_with(source, Controls(16670, 12, 4000, 60)) as camera:
        first, second = itertools.islice(camera, 2)
    assert list(devices[0].written.items()) == [
        ("powerline_frequency", 2),
        ("exposure", exposure),
        ("gain", 12),
        ("whitebalance", 4000),
    ]
    assert second.t_s - first.t_s == pytest.approx(0.033333)
    assert np.median(first.depth_mm) == pytest.approx(700, abs=20)


def test_without_opengl_it_carries_on_in_colour_and_says_so(plug_in):
    plug_in(has_opengl=False)
    with open_source("kinect") as camera:
        assert next(iter(camera)).depth_mm is None
        assert "OpenGL" in camera.notes["depth"]


@pytest.mark.parametrize(
    ("ending", "cause"), [([kinect.K4ATimeoutException] * 3, "sent nothing"), ([kinect.K4AException], "stopped")]
)
def test_one_timeout_is_ridden_out_and_after_a_loss_it_opens_again(plug_in, ending, cause):
    plug_in(events=[None, kinect.K4ATimeoutException, None, *ending])
    seen = []
    with open_source("kinect") as camera, pytest.raises(CameraLostError, match=cause):
        seen.extend(camera)
    assert len(seen) == 2
    with open_source("kinect") as camera:
        assert next(iter(camera)).depth_mm is not None


@pytest.mark.parametrize(("light", "mains", "exposures"), [(0.3, 50, [30000]), (1.6, 60, [8330, 16670])])
def test_calibration_locks_a_bright_unclipped_picture_and_keeps_the_users_file(
    cli, plug_in, tmp_path, light, mains, exposures
):
    plug_in(light=light)
    (config := tmp_path / "box.toml").write_text(
        '# By the window.\nsource = "kinect"\n[camera]\ngain = 1\n[alarms]\nlow_bpm = 90\n'
    )
    result = cli("calibrate", "camera", "--config", config, "--mains", mains, "--snapshot", tmp_path / "view.png")
    assert result.code == 0, result.err
    settings = load_settings({"config": config})
    measured = settings.camera.measured
    assert settings.camera.exposure_us in exposures
    assert (measured["clipped"], measured["fps"], measured["distance_mm"]) == (
        0,
        pytest.approx(30, abs=0.1),
        pytest.approx(700, abs=45),
    )
    assert measured["level"] > 120
    assert (settings.alarms.low_bpm, config.read_text().splitlines()[0]) == (90, "# By the window.")
    assert (tmp_path / "view.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("scene", "advice"),
    [({"light": 0.01}, "Too dark"), ({"face_height": 0.14}, "move closer"), ({"light": 12}, "Too bright")],
)
def test_calibration_says_what_to_change(cli, plug_in, scene, advice):
    plug_in(**scene)
    assert advice in cli("calibrate", "camera", "--source", "kinect").out


def test_a_recording_is_lossless_private_and_never_overwritten(cli, tmp_path):
    frames = list(Phantom(Clip(seconds=2, depth=True, width=160, height=120)))
    write_video(tmp_path / "in.mkv", frames, "ffv1")
    out = tmp_path / "out.mkv"
    assert cotside("record", "--source", tmp_path / "in.mkv", "--seconds", 1, "--out", out).code == 0
    with open_source(out) as source:
        again = list(source)
    assert len(again) == 31
    assert all(
        np.array_equal(a.colour, b.colour) and np.array_equal(a.depth_mm, b.depth_mm)
        for a, b in zip(again, frames, strict=False)
    )
    assert out.stat().st_mode & 0o077 == 0
    cli("record", "--source", tmp_path / "in.mkv", "--out", out).refused("never overwritten")
