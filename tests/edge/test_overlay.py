import av
import cv2
import numpy as np
import pytest

from cotside.cameras.writer import write_video
from cotside.locate.region import Crop, Region
from cotside.numerics.boxes import Box
from cotside.pipeline import Pipeline
from cotside.reading import Reading
from cotside.reports import drawing
from cotside.reports.overlay import write_snapshot
from support import models, write_trace

BLACK = np.zeros((240, 480, 3), np.uint8)  # It is drawn at twice this size.


def where(picture, colour, within=20):
    """The (x, y) of the pixels of about this colour."""
    return np.argwhere(np.abs(picture.astype(int) - colour).max(2) <= within)[:, ::-1]


def wave_of(picture):
    return picture[-drawing.PANEL_HEIGHT :, drawing.WAVE_X :]


@pytest.mark.parametrize(
    ("field", "colour"),
    [("face", drawing.GREEN), ("thorax", drawing.BLUE), ("zone", drawing.YELLOW), ("others", drawing.ORANGE)],
)
def test_each_box_is_drawn_where_it_is(field, colour):
    box = Box(200, 120, 100, 60, 90)
    view = drawing.draw(BLACK, Region(**{field: (box,) if field == "others" else box}), [], 0)[:480]
    drawn = where(view, colour)
    assert (drawn[:, 0].min(), *drawn.max(0)) == pytest.approx((340, 460, 340), abs=3)
    assert not view[150:330, 350:450].any()
    assert not BLACK.any()


def test_a_covered_patch_is_crossed_out():
    covered = np.zeros((5, 5), bool)
    covered[1, 4] = True
    region = Region(kind="roi", box=Box(200, 120, 100, 100), crop=Crop(BLACK, covered=covered))
    assert np.median(where(drawing.draw(BLACK, region, [], 0)[:480], drawing.RED, 60), 0) == pytest.approx(
        (480, 200), abs=3
    )


def test_neither_a_rate_nor_a_wave_outlasts_its_second():
    wave = tuple(np.sin(np.arange(30) * 4 * np.pi / 30))
    readings = [Reading(7, 7.0, "ok", 120.0, waveform=wave), Reading(8, 8.0, "motion"), Reading(9, 9.0, "motion")]
    panel = drawing.draw(BLACK, Region(), readings, 9.0)[-drawing.PANEL_HEIGHT :]
    assert not len(where(panel[:, : drawing.WAVE_X], drawing.GREEN))
    width = drawing.WIDTH - drawing.MARGIN - drawing.WAVE_X
    across = where(wave_of(panel), drawing.GREEN)[:, 0] / width * drawing.WAVE_S - drawing.WAVE_S
    assert (across.min(), across.max()) == pytest.approx((-2, -1), abs=0.1)


def test_the_overlay_has_every_frame_at_its_time_and_changes_no_reading(cli, tmp_path, frames):
    uneven = [frame for index, frame in enumerate(frames[:60]) if index % 3]
    write_video(video := tmp_path / "cot.mkv", uneven)
    plain = cli("analyze", video)
    assert [path.name for path in tmp_path.iterdir()] == ["cot.mkv"]
    out = tmp_path / "seen.mp4"
    assert cli("analyze", video, "--overlay", out) == plain
    assert out.stat().st_mode & 0o077 == 0
    with av.open(str(out)) as container:
        drawn = list(container.decode(video=0))
    assert [frame.time for frame in drawn] == pytest.approx([f.t_s - uneven[0].t_s for f in uneven], abs=2e-3)
    assert len(where(drawn[-1].to_ndarray(format="rgb24"), drawing.GREEN, 40)) > 500


def test_a_refused_overlay_leaves_every_file_as_it_was(cli, tmp_path, video):
    (old := tmp_path / "old.mp4").write_text("an earlier overlay")
    cli("analyze", video, "--overlay", video).refused("overwritten")
    cli("analyze", video, "--overlay", tmp_path / "seen.png").refused(".mp4")
    cli("analyze", video, "--overlay", old, "--report", old).refused("same file")
    cli("analyze", video, "--overlay", old, "--roi", "0,0,9000,9000").refused("--roi")
    cli("analyze", write_trace(tmp_path / "trace.csv"), "--overlay", old).refused("no pictures")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.mp4", "trace.csv"]
    assert old.read_text() == "an earlier overlay"


def test_a_snapshot_shows_the_rate_and_the_wave(tmp_path, frames):
    write_snapshot(Pipeline(models()), frames, path := tmp_path / "view.png")
    picture = cv2.imread(str(path))[..., ::-1]
    assert len(where(wave_of(picture), drawing.GREEN)) > 200
    assert len(where(picture[-drawing.PANEL_HEIGHT :, : drawing.STATUS_X], drawing.GREEN)) > 200
    assert path.stat().st_mode & 0o077 == 0
