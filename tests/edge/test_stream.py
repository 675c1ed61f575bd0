import time

import numpy as np
import pytest

from cotside import open_source
from cotside.cameras import stream
from cotside.cameras.frame import CameraLostError
from cotside.cameras.stream import Lag
from support import rtsp


@pytest.mark.slow
def test_a_reader_that_has_fallen_behind_skips_to_the_newest_frame(frames):
    with open_source(rtsp.serve(frames[:120], send_at=lambda t_s: t_s)) as source:
        pictures = iter(source)
        first = next(pictures)
        time.sleep(1.5)
        after = next(pictures)
    assert after.t_s - first.t_s > 1.1
    original = frames[round(30 * after.t_s)].colour
    assert np.abs(after.colour.astype(int) - original).mean() < 4  # The skipped pictures were still decoded.


@pytest.mark.slow
def test_a_stream_that_cannot_catch_up_is_given_up(frames, monkeypatch):
    monkeypatch.setattr(stream, "CATCH_UP_WITHIN_S", 0.2)
    url = rtsp.serve(frames[:45], send_at=lambda t_s: t_s + 9 * max(0, t_s - 0.7))
    with open_source(url) as source, pytest.raises(CameraLostError, match="fallen behind"):
        for frame in source:
            assert frame.t_s < 1


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_jitter_and_a_days_drift_are_not_lag_but_a_slow_line_is(drift):
    camera_s = np.arange(0, 86400, 2.0)
    box_s = 50 + camera_s * (1 + drift) + np.random.default_rng(0).uniform(0, 0.8, len(camera_s))
    lag = Lag(box_s[0])
    for camera, box in zip(camera_s, box_s, strict=True):
        lag.update(camera, box)
        assert lag.behind_since_s is None
    for second in range(1, 25):
        lag.update(camera_s[-1] + second, box_s[-1] + 1.05 * second)
    assert lag.behind_since_s is not None
