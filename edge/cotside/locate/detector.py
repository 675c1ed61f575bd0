"""Finding the face and thorax with the detector network.

The network sees one small view at a time. A search sweeps the frame with views of several sizes,
then looks at each likely place again, upright and close, where the network is at its surest.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from cotside.cameras.frame import Frame
from cotside.engines import Engine
from cotside.engines.contract import INFANT
from cotside.locate.age import infant_probability
from cotside.locate.person import NOBODY, Person
from cotside.locate.views import chest_view, close_view, cut_view, view_tensor
from cotside.numerics.boxes import Box, blend, iou

# These are chosen on real photographs of sleeping infants and of rooms (see docs/detection.md).
FACE_THRESHOLD = 0.87
# A sure thorax below it vouches for a doubtful face, such as one half sunk in the mattress.
DOUBTFUL_FACE, VOUCHING_THORAX = 0.45, 0.72
SURE_FACE = 0.93  # A hand or a knee hardly ever scores this, so such a face counts even right beside another.
THORAX_THRESHOLD = 0.35  # Below a face, which vouches for it.
BODY_THRESHOLD = 0.8  # For a thorax alone, which folded bedding can resemble.
PROPOSAL_THRESHOLD = 0.12  # Low: a proposal costs only a second look.
PROPOSALS, BODY_PROPOSALS = 5, 2  # The most that a search looks at closely, which bounds its length.
# Anything smaller is an ear or a print, and has too few pixels for a pulse: a width in the camera's own pixels, and a
# height as a share of the frame's shorter side.
SMALLEST_FACE_PX, SMALLEST_FACE_SHARE = 20, 0.04
AGE_MISMATCH = 0.7  # A thorax whose probability of being an infant's is this far from a face's is another person's.
LIMB_REACH = 4.5  # From the face to the toes, in face heights.
HEAD_END = Box(0, -0.85, 0.8, 0.8)  # Where a thorax's own face lies, in its units.
SAME_BODY_IOU = 0.2
OFF_CENTRE_COST, INFANT_BONUS = 0.4, 0.6  # In units of the score. The first is for a whole frame's width.
MIRROR = np.array([1, -1, 1, 1, 1, 1, -1], np.float32)
TILE_SIDES = (1.0, 0.58)  # In frame heights. The smaller shows a face a tenth of the frame high at 22 of 128 pixels.

T = TypeVar("T")
# Work that pauses before each pass of the network, and is then sent the newest frame.
Steps = Generator[None, Frame, T]


@dataclass(frozen=True)
class Sighting:
    """What one view shows, best first, in the frame's pixels."""

    faces: list[Box]
    thoraxes: list[Box]
    infants: dict[Box, float] = field(default_factory=dict)

    def infant_of(self, box: Box) -> float | None:
        """The probability that one of these boxes is an infant's. None from a detector that does not tell ages."""
        return self.infants.get(box)

    def thoraxes_of(self, face: Box, infant: float | None) -> list[Box]:
        """Those that lie below `face`, and are not plainly of another age than its `infant`."""
        below = [box for box in self.thoraxes if belongs(box, face)]
        return [box for box in below if infant is None or abs(self.infants.get(box, infant) - infant) < AGE_MISMATCH]

    def face_near(self, expected: Box) -> Box | None:
        return next((face for face in self.faces if same_place(face, expected)), None)


def same_place(a: Box, b: Box) -> bool:
    return math.hypot(a.cx - b.cx, a.cy - b.cy) < 0.6 * max(a.w, b.w) and 0.4 < a.w / b.w < 2.5


def sweep_views(width: int, height: int) -> list[Box]:
    """The whole frame, then overlapping tiles."""
    short, long = sorted((width, height))
    whole = max(long, 1.7 * short)  # A face that fills the frame must still fit in a view with room round it.
    views = [Box(width / 2, height / 2, whole, whole)]
    for share in TILE_SIDES:
        side = max(share * short, long / 6)
        columns, rows = (
            np.linspace(side / 2, extent - side / 2, 1 + math.ceil((extent - side) / (0.75 * side) - 1e-6))
            if extent > side
            else np.array([extent / 2])
            for extent in (width, height)
        )
        views += [Box(x, y, side, side) for y in rows.tolist() for x in columns.tolist()]
    return views


class Detector:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._size = engine.inputs["image"][-1]

    def look(self, frame: Frame, view: Box, *, remember: bool = False, mirrored: bool = False) -> Sighting:
        """One pass of the network."""
        tensor = view_tensor(*cut_view(frame.colour, frame.depth_mm, view, self._size))
        outputs = self.engine.run(np.ascontiguousarray(tensor[None, ..., ::-1] if mirrored else tensor[None]), remember)
        height, width = frame.colour.shape[:2]
        sighting = Sighting([], [])
        for kind, boxes in enumerate((sighting.faces, sighting.thoraxes)):
            cells = outputs["boxes"][0, kind] * MIRROR if mirrored else outputs["boxes"][0, kind]
            for peak in peaks(cells):
                box = view.place(peak)
                if not (0 <= box.cx <= width and 0 <= box.cy <= height):
                    continue
                boxes.append(box)
                if INFANT in outputs:
                    votes = _votes(cells, peak.cx, peak.cy, peak.w)
                    by_look = min(float(outputs[INFANT][0, kind] @ votes / votes.sum()), 1.0)
                    sighting.infants[box] = infant_probability(by_look, box, frame) if kind == 0 else by_look
        return sighting

    def detect(self, frame: Frame) -> Person:
        """Search a single picture to the end. It has no next frame to wait for, so it is swept twice."""
        height, width = frame.colour.shape[:2]
        views = sweep_views(width, height)
        return choose(self.everyone(frame, views + [replace(view, angle_deg=180) for view in views]), width, height)

    def everyone(self, frame: Frame, views: list[Box], known: Sequence[Box] = ()) -> list[Person]:
        """A whole `search` of one frame."""
        steps = self.search(views, known)
        try:
            next(steps)
            while True:
                steps.send(frame)
        except StopIteration as done:
            return list(done.value)

    def search(self, views: list[Box], known: Sequence[Box] = ()) -> Steps[list[Person]]:
        """Everyone found in `views`: those with a face, the surest first, and then bodies whose face is hidden.

        `known` holds the faces or thoraxes of people who need not be found again.
        """
        faces: list[Box] = []
        thoraxes: list[Box] = []
        for view in views:
            sighting = self.look((yield), view)
            faces += sighting.faces
            thoraxes += sighting.thoraxes
        found = yield from self._with_faces(_merge(faces), known)
        likely = [box for box in _merge(thoraxes) if box.confidence >= THORAX_THRESHOLD]
        for proposal in [box for box in likely if not _is_claimed(box, found, known)][:BODY_PROPOSALS]:
            if not _is_claimed(proposal, found, known):
                body = yield from self._confirm_body(proposal)
                headless = not any(_has_head_of(body, person) for person in found)
                if body.thorax and headless and not _is_claimed(body.thorax, found, known):
                    found.append(body)
        return found

    def _with_faces(self, proposals: list[Box], known: Sequence[Box]) -> Steps[list[Person]]:
        confirmed: dict[Box, Person] = {}

        def is_new(face: Box) -> bool:
            return not _is_among(face, (*known, *confirmed))

        for proposal in list(filter(is_new, proposals))[:PROPOSALS]:
            if is_new(proposal):
                person = yield from self.confirm(proposal, (*known, *confirmed))
                if person.face and is_new(person.face):
                    confirmed[person.face] = person
        found: list[Person] = []
        for face in sorted(confirmed, key=lambda face: -face.confidence):
            if not any(is_part_of(confirmed[face], surer) for surer in found):
                found.append(confirmed[face])
        return found

    def confirm(self, proposal: Box, known: Sequence[Box] = ()) -> Steps[Person]:
        """Turn a rough face box upright, and judge it by the mean of several close looks, and by the body below.

        A chin or an ear often leads to a face that is `known` already, and is then given up.
        """
        face, looks, thoraxes, ages = proposal, [], [], []
        for zoom, mirrored in ((1.0, False), (1.0, True), (1.35, False), (1.15, True)):
            frame = yield
            sighting = self.look(frame, close_view(face, zoom), mirrored=mirrored)
            seen = sighting.face_near(face)
            if seen is None:
                return NOBODY
            looks.append(seen)
            ages.append(sighting.infant_of(seen))
            face = _settled(looks)
            if len(looks) > 1 and _is_among(face, known):
                return NOBODY
            if zoom < 1.2:
                thoraxes += sighting.thoraxes_of(face, ages[-1])[:1]
        if face.confidence < DOUBTFUL_FACE or _too_small(face, frame):
            return NOBODY
        infant = _mean_age(ages[1:])
        for mirrored in (False, True) if thoraxes else ():
            sighting = self.look((yield), chest_view(_mean(thoraxes)), mirrored=mirrored)
            thoraxes += 2 * sighting.thoraxes_of(face, infant)[:1]  # These see all of it, so count double.
        thorax = _mean(thoraxes) if thoraxes else None
        thorax_score = thorax.confidence if thorax else 0.0
        if face.confidence < FACE_THRESHOLD and thorax_score < VOUCHING_THORAX:
            return NOBODY
        return Person(face, thorax if thorax_score >= THORAX_THRESHOLD else None, infant)

    def _confirm_body(self, proposal: Box) -> Steps[Person]:
        """The same for a thorax with no face to vouch for it."""
        thorax, looks, ages = proposal, [], []
        for mirrored in (False, True, False):
            sighting = self.look((yield), chest_view(thorax), mirrored=mirrored)
            seen = next((box for box in sighting.thoraxes if same_place(box, thorax)), None)
            if seen is None:
                return NOBODY
            looks.append(seen)
            ages.append(sighting.infant_of(seen))
            thorax = _settled(looks)
            if len(looks) > 1 and (thorax.confidence + 1) / 2 < BODY_THRESHOLD:  # Not even a perfect look would do.
                return NOBODY
        return Person(None, thorax, _mean_age(ages[1:])) if thorax.confidence >= BODY_THRESHOLD else NOBODY


def _is_among(face: Box, others: Sequence[Box]) -> bool:
    return any(same_place(face, other) for other in others)


def _too_small(face: Box, frame: Frame) -> bool:
    return face.w < SMALLEST_FACE_PX * frame.scale or face.h < SMALLEST_FACE_SHARE * min(frame.colour.shape[:2])


def is_part_of(doubtful: Person, person: Person) -> bool:
    """Whether a face is more likely to be a `person`'s ear, hand, knee or whole body than someone else's face."""
    face, own = doubtful.face, person.face
    if face is None or own is None or face.confidence >= SURE_FACE:
        return False
    if face.contains(own.cx, own.cy) or own.contains(face.cx, face.cy):
        return True
    return (
        not doubtful.differs_in_age(person, AGE_MISMATCH)
        and math.hypot(face.cx - own.cx, face.cy - own.cy) < LIMB_REACH * own.h
    )


def _has_head_of(body: Person, person: Person) -> bool:
    """A pillow beside a face can pass for a second body under it."""
    if body.thorax is None or person.face is None:
        return False
    head_end = body.thorax.place(HEAD_END)
    return head_end.contains(person.face.cx, person.face.cy) and body.age_gap(person) < AGE_MISMATCH


def _is_claimed(thorax: Box, found: list[Person], known: Sequence[Box]) -> bool:
    """Whether it is the body of someone who has been found already."""
    bodies = (*known, *(person.thorax for person in found if person.thorax))
    bare_faces = (*known, *(person.face for person in found if person.face and not person.thorax))
    overlaps = any(same_place(thorax, body) or iou(thorax, body) > SAME_BODY_IOU for body in bodies)
    return overlaps or any(belongs(thorax, face) for face in bare_faces)


def _settled(looks: list[Box]) -> Box:
    """The mean of all but the first look, which only finds which way is up."""
    return blend(looks[1:] or looks, [1.0] * max(1, len(looks) - 1))


def _mean_age(ages: list[float | None]) -> float | None:
    told = [age for age in ages if age is not None]
    return sum(told) / len(told) if told else None


def _mean(boxes: list[Box]) -> Box:
    return blend(boxes, [box.confidence**2 for box in boxes])


def belongs(thorax: Box, face: Box) -> bool:
    below = face.relative(thorax)
    return below.cy > 0.3 and math.hypot(below.cx, below.cy) < 2.5


def central_score(face: Box, width: int, height: int) -> float:
    """The camera is aimed at the patient, so a face loses by its distance from the middle of the frame."""
    return face.confidence - OFF_CENTRE_COST * math.hypot(face.cx / width - 0.5, face.cy / height - 0.5)


def choose(found: list[Person], width: int, height: int) -> Person:
    """Of about equally sure faces, an infant's, and the most central."""

    def merit(person: Person) -> float:
        face = person.face
        return -1.0 if face is None else central_score(face, width, height) + INFANT_BONUS * (person.infant or 0)

    return max(found, key=merit, default=NOBODY)


def peaks(cells: np.ndarray) -> list[Box]:
    """Up to three boxes from (N, 7) cells, each the weighted mean of the cells that agree on it."""
    cells = cells[cells[:, 0] > PROPOSAL_THRESHOLD / 2]
    boxes: list[Box] = []
    while len(cells) and len(boxes) < 3:
        best = cells[cells[:, 0].argmax()]
        if best[0] < PROPOSAL_THRESHOLD:
            break
        weights = _votes(cells, *best[1:4])
        _, cx, cy, w, h, cos, sin = (weights @ cells / weights.sum()).tolist()
        boxes.append(Box(cx, cy, w, h, math.degrees(math.atan2(sin, cos)), float(best[0])))
        cells = cells[np.hypot(*(cells[:, 1:3] - best[1:3]).T) > 0.6 * best[3]]
    return boxes


def _votes(cells: np.ndarray, cx: float, cy: float, width: float) -> np.ndarray:
    """Each cell's say about a box: more for a sure cell, and for one that puts its own box in the same place."""
    distance = np.hypot(cells[:, 1] - cx, cells[:, 2] - cy) / width
    return np.asarray(cells[:, 0] ** 3 * np.exp(-np.minimum((distance / 0.25) ** 2, 30)))


def _merge(proposals: list[Box]) -> list[Box]:
    """One box for each place, the surest first."""
    kept: list[Box] = []
    for box in sorted(proposals, key=lambda box: -box.confidence):
        if all(iou(box, other) < 0.35 for other in kept):
            kept.append(box)
    return kept
