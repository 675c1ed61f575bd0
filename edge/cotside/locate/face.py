"""Following one face: with the tracker on every frame, and with the detector a few times a second."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto

from cotside.cameras.frame import Frame
from cotside.locate.detector import THORAX_THRESHOLD, Detector
from cotside.locate.rule import is_infant
from cotside.locate.tracker import GOOD_MATCH, HALF_COVERED, LOST_MATCH, MOSTLY_COVERED, Tracker
from cotside.locate.views import close_view
from cotside.numerics.boxes import Box, blend, iou

# Each is just under a whole number of frames. A face that matches its key frame is checked less often.
CHECK_EVERY_S, STEADY_CHECK_EVERY_S, SHED_CHECK_EVERY_S = 0.33, 0.74, 0.99
# And less often again once this many checks running have found it steady, uncovered, and where the tracker has it.
SETTLED_CHECKS, SETTLED_CHECK_EVERY_S = 4, 1.49
# Keeping a face takes a lower score than finding one. While the crop matches its key frame, the tracker vouches for
# it, and the detector may be less sure, and disagree for longer.
HOLD_SCORE, STEADY_HOLD_SCORE, REKEY_SCORE = 0.4, 0.25, 0.5
MISSES_TO_DROP, STEADY_MISSES_TO_DROP = 2, 4
STEADY_CHECKS_TO_MOVE = 3
REANCHOR_IOU = 0.6  # With less overlap than this, the tracked box has slid off the detected face.
SAME_VIEW_IOU = 0.8  # The detector's memory is of places in its view, and is cleared when the view moves.
SLIGHTLY_COVERED = 0.25  # Of the patches: more than a blink, and less than a hand.
OTHER_SIZE = 1.4  # A face that is suddenly this much wider or narrower may be someone else's.
OTHER_COLOUR = 0.2  # So may one whose texture has changed, and whose log colour has moved this far too.
OTHER_AGE = 0.6  # And so may one whose probability of being an infant's differs by this much.
AGE_RENEWAL = 0.15  # That probability is the mean of the last few seconds' checks.
THORAX_RENEWAL, SAME_THORAX_IOU = 0.15, 0.4
# In the face box's units.
SAMPLED = Box(0, 0, 0.86, 0.9)  # The face's rim is mostly hair and bedding.
HEAD = Box(0, -0.05, 1.4, 1.4)
CHEST = Box(0, 1.3, 1.4, 1.3)  # Used where no thorax has been detected.
# Wherever the person's own hair, shoulders and limbs can be.
INFANT_REACH, GROWN_REACH = Box(0, 2.2, 3.2, 6.5), Box(0, 3.3, 5.0, 9.0)


class Check(Enum):
    SAME = auto()
    UNSEEN = auto()  # Missed, but not for long enough to give it up.
    REPLACED = auto()  # There is a face, but it looks so different that the skin may be another's.
    GONE = auto()


def body_of(face: Box, thorax: Box | None) -> Box:
    return thorax or face.place(CHEST)


def reach_of(face: Box, infant: float | None) -> Box:
    return face.place(INFANT_REACH if is_infant(infant) else GROWN_REACH)


class FaceTrack:
    def __init__(
        self, frame: Frame, face: Box, thorax: Box | None, infant: float | None, detector: Detector, crop_size: int
    ) -> None:
        self.tracker = Tracker(frame, _sampled(face), crop_size, follow=True)
        self.tracker.update(frame)
        self.thorax, self.infant = thorax, infant
        self.found_s = self.anchored_s = self._checked_s = frame.t_s
        self._detector = detector
        self._view: Box | None = None
        self._misses = self._off_target_checks = self._calm_checks = 0
        self._stranger = False

    @property
    def face(self) -> Box:
        box = self.tracker.box
        return Box(box.cx, box.cy, box.w / SAMPLED.w, box.h / SAMPLED.h, box.angle_deg, box.confidence)

    @property
    def lost(self) -> bool:
        """Something else is in the box, though the detector has yet to give the face up."""
        tracker = self.tracker
        emptied = tracker.lasting_match < LOST_MATCH and tracker.covered.mean() > HALF_COVERED
        recoloured = tracker.lasting_match < GOOD_MATCH and tracker.colour_shift > OTHER_COLOUR
        return self._stranger or emptied or recoloured

    def is_due(self, t_s: float, shed: bool) -> bool:
        steady = self.tracker.match > GOOD_MATCH
        if t_s < self._checked_s + (SHED_CHECK_EVERY_S if shed else STEADY_CHECK_EVERY_S if steady else CHECK_EVERY_S):
            return False
        settled = steady and self._calm_checks >= SETTLED_CHECKS and not self.tracker.covered.any()
        return not settled or t_s >= self._checked_s + SETTLED_CHECK_EVERY_S

    def check(self, frame: Frame, under_hand: bool) -> Check:
        """One close look, with the detector's memory of the last ones."""
        face, steady = self.face, self.tracker.match > GOOD_MATCH
        self._checked_s, calm_checks, self._calm_checks = frame.t_s, self._calm_checks, 0
        view = close_view(face)
        if self._view is None or iou(view, self._view) < SAME_VIEW_IOU:
            self._detector.engine.forget()
        self._view = view
        sighting = self._detector.look(frame, view, remember=True)
        seen = sighting.face_near(face)
        if seen is None or seen.confidence < (STEADY_HOLD_SCORE if steady else HOLD_SCORE):
            return self._missed(steady)
        infant = sighting.infant_of(seen)
        if infant is not None and self.infant is not None:
            self._stranger = not steady and abs(infant - self.infant) > OTHER_AGE
            if self._stranger:
                return self._missed(steady)
            infant = self.infant + AGE_RENEWAL * (infant - self.infant)
        self._misses, self.infant = 0, self.infant if infant is None else infant
        if under_hand:  # The key frame from before the hand is kept, so that the patches under it stay covered.
            return Check.SAME
        self._follow_thorax(sighting.thoraxes_of(seen, self.infant))
        self._calm_checks = calm_checks + 1 if steady and iou(seen, face) >= REANCHOR_IOU else 0
        return self._realign(frame, seen, steady)

    def _missed(self, steady: bool) -> Check:
        self._misses += 1
        return Check.GONE if self._misses >= (STEADY_MISSES_TO_DROP if steady else MISSES_TO_DROP) else Check.UNSEEN

    def _realign(self, frame: Frame, seen: Box, steady: bool) -> Check:
        tracker, face, covered = self.tracker, self.face, self.tracker.covered.mean()
        resized = not 1 / OTHER_SIZE < seen.w / face.w < OTHER_SIZE
        replaced = not steady and (covered > MOSTLY_COVERED or resized or tracker.colour_shift > OTHER_COLOUR)
        self._off_target_checks = self._off_target_checks + 1 if iou(seen, face) < REANCHOR_IOU else 0
        if self._off_target_checks >= (STEADY_CHECKS_TO_MOVE if steady else 1):
            tracker.move(frame, _sampled(seen))
            self._off_target_checks, self.anchored_s = 0, frame.t_s
        elif seen.confidence > REKEY_SCORE and (
            replaced or covered > MOSTLY_COVERED or (not steady and covered < SLIGHTLY_COVERED)
        ):
            tracker.rekey(frame)  # The head has turned or the light has changed, as against a hand on part of it.
        else:
            return Check.SAME
        return Check.REPLACED if replaced else Check.SAME

    def _follow_thorax(self, seen: list[Box]) -> None:
        thorax = next((box for box in seen if box.confidence >= THORAX_THRESHOLD), None)
        if thorax and self.thorax and iou(thorax, self.thorax) > SAME_THORAX_IOU:
            thorax = blend([self.thorax, thorax], [1 - THORAX_RENEWAL, THORAX_RENEWAL])
        self.thorax = thorax or self.thorax


def _sampled(face: Box) -> Box:
    return replace(face.place(SAMPLED), confidence=face.confidence)
