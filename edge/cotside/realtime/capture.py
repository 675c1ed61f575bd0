"""The capture thread: frames from the source into a short queue, whatever the rest of the box is doing."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cotside.cameras.frame import CameraLostError, Frame, Source
from cotside.light.night_switch import prepare_infrared

log = logging.getLogger(__name__)

QUEUE_FRAMES = 32
MAX_WAIT_S = 0.35  # A frame that has waited longer is dropped, if a newer one is there.
# After each frame of a recording, decoding rests for half the frame interval, so as not to compete with the monitor
# for a core. This caps the rest: it is twice a frame's budget, and any longer would only make the next frame late.
MAX_REST_S = 0.02
MAX_SKEW_S = 0.4  # A camera's clock that is further than this from the box's has jumped.
MAX_SLEW = 3e-4  # Smaller differences are eased out at this rate, which is under 0.1 bpm.
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 8.0


@dataclass(frozen=True)
class Captured:
    frame: Frame  # Its time counts from the first frame.
    arrived_s: float  # On the monotonic clock.


class CameraClock:
    """Lays a live camera's timestamps on the box's clock, keeping their spacing, across drift and restarts."""

    def __init__(self) -> None:
        self._offset_s: float | None = None
        self._last_s = 0.0

    def place(self, camera_s: float, box_s: float) -> float:
        skew_s = box_s - camera_s - (self._offset_s or 0.0)
        if self._offset_s is None or abs(skew_s) > MAX_SKEW_S:
            self._offset_s = box_s - camera_s
        else:
            limit_s = MAX_SLEW * max(0.0, camera_s - self._last_s)
            self._offset_s += max(-limit_s, min(limit_s, skew_s))
        self._last_s = camera_s
        return camera_s + self._offset_s


class AbsentCamera(Source):
    """Takes the place of a camera that could not be opened, so that it is tried again like one that was unplugged."""

    live = True

    def __init__(self, error: CameraLostError) -> None:
        self._error = error

    def __iter__(self) -> Iterator[Frame]:
        raise self._error


class Capture:
    """A recording is played at its own pace. A live source is opened again whenever it fails."""

    def __init__(self, source: Source, reopen: Callable[[], Source]) -> None:
        self._source, self._reopen = source, reopen
        self._queue: deque[Captured] = deque(maxlen=QUEUE_FRAMES)
        self._changed, self._stopping = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self.origin_s: float | None = None  # When the first frame came.
        self.alive_s = self.last_frame_s = time.monotonic()
        self.frames = self.dropped = 0
        self.live, self.finished = source.live, False
        self._lost_because = ""
        self.error: BaseException | None = None

    @property
    def notes(self) -> dict[str, str]:
        return self._source.notes | ({"lost": self._lost_because} if self._lost_because else {})

    def start(self) -> None:
        self.alive_s = time.monotonic()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.ident is None:
            self._source.close()
        else:
            self._thread.join(2.0)

    def take(self, timeout_s: float) -> Captured | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self.finished, timeout_s)
            while len(self._queue) > 1 and time.monotonic() - self._queue[0].arrived_s > MAX_WAIT_S:
                self._queue.popleft()
                self.dropped += 1
            return self._queue.popleft() if self._queue else None

    def _run(self) -> None:
        try:
            self._watch() if self.live else self._play()
        except BaseException as error:
            self.error = error
        finally:
            with self._changed:
                self.finished = True
                self._changed.notify()

    def _play(self) -> None:
        first_s, last_s = None, 0.0
        with self._source as source:
            for frame in source:
                first_s = frame.t_s if first_s is None else first_s
                t_s = frame.t_s - first_s
                while (wait_s := t_s - self._elapsed_s()) > 0 and not self._stopping.wait(min(wait_s, 1.0)):
                    self.alive_s = time.monotonic()
                if self._stopping.is_set():
                    return
                self._offer(frame.at(t_s))
                # As with a camera, the next frame is decoded when it is nearly due, not while this one is worked on.
                self._stopping.wait(t_s + min((t_s - last_s) / 2, MAX_REST_S) - self._elapsed_s())
                last_s = t_s

    def _watch(self) -> None:
        clock, delay_s, opened = CameraClock(), FIRST_RETRY_S, True
        while True:
            try:
                self._source = self._source if opened else self._reopen()
                with self._source as source:
                    for frame in source:
                        if self._stopping.is_set():
                            return
                        self._offer(frame.at(clock.place(frame.t_s, self._elapsed_s())))
                        delay_s, self._lost_because = FIRST_RETRY_S, ""
            except CameraLostError as error:
                if str(error) != self._lost_because:
                    log.warning("warning: %s (still trying)", error)
                self._lost_because = str(error)
            retry_at_s, opened, delay_s = time.monotonic() + delay_s, False, min(2 * delay_s, LONGEST_RETRY_S)
            while time.monotonic() < retry_at_s:
                self.alive_s = time.monotonic()
                if self._stopping.wait(0.25):
                    return

    def _elapsed_s(self) -> float:
        now_s = time.monotonic()
        self.origin_s = now_s if self.origin_s is None else self.origin_s
        return now_s - self.origin_s

    def _offer(self, frame: Frame) -> None:
        prepare_infrared(frame)  # Here it counts with decoding, and not against a stage's budget.
        self.alive_s = self.last_frame_s = time.monotonic()
        with self._changed:
            self.frames += 1
            self.dropped += len(self._queue) == QUEUE_FRAMES
            self._queue.append(Captured(frame, self.last_frame_s))
            self._changed.notify()
