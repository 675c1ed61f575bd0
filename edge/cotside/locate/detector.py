"""Finding the face and thorax with the detector network.

The network sees one small view at a time. A search sweeps the frame with views of several sizes,
then looks at each likely place again, upright and close, where the network is at its surest.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cotside.cameras.frame import Frame
from cotside.engines import Engine
from cotside.engines.contract import INFANT
from cotside.locate.age import infant_probability
from cotside.locate.person import NOBODY, Person
from cotside.locate.views import chest_view, close_view, cut_view, view_tensor
from cotside.numerics.boxes import Box, blend, distance, iou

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
OFF_CENTRE_COST, INFANT_BONUS = 0.4, 0.6  # In units of the score. The first is for a whole frame's width.
MIRROR = np.array([1, -1, 1, 1, 1, 1, -1], np.float32)
TILE_SIDES = (1.0, 0.58)  # In frame heights. The smaller shows a face a tenth of the frame high at 22 of 128 pixels.
CLOSE_LOOKS = ((1.0, False), (1.0, True), (1.35, False), (1.15, True))  # Each one's zoom, and whether it is mirrored.

T = TypeVar("T")
# Work that pauses before each pass of the network, and is then sent the newest frame.
Steps = Generator[None, Frame, T]


def same_place(a: Box, b: Box) -> bool:
    return distance(a, b) < 0.6 * max(a.w, b.w) and 0.4 < a.w / b.w < 2.5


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

    def look(self, frame: Frame, view: Box, *, remember: bool = False, mirrored: bool = False) -> list[Person]:
        """One pass of the network. Each face and each thorax comes on its own, the surest first."""
        tensor = view_tensor(*cut_view(frame.colour, frame.depth_mm, view, self._size))
        outputs = self.engine.run(np.ascontiguousarray(tensor[None, ..., ::-1] if mirrored else tensor[None]), remember)
        (height, width), parts = frame.colour.shape[:2], []
        for kind, cells in enumerate(outputs["boxes"][0] * MIRROR if mirrored else outputs["boxes"][0]):
            for peak in peaks(cells):
                box, infant = view.place(peak), None
                if INFANT in outputs:
                    votes = _votes(cells, peak.cx, peak.cy, peak.w)
                    infant = min(float(outputs[INFANT][0, kind] @ votes / votes.sum()), 1.0)
                    infant = infant if kind else infant_probability(infant, box, frame)
                if 0 <= box.cx <= width and 0 <= box.cy <= height:
                    parts.append(Person(None if kind else box, box if kind else None, infant, t_s=frame.t_s))
        return parts

    def detect(self, frame: Frame) -> Person:
        """Search a single picture to the end. It has no next frame to wait for, so it is swept twice."""
        height, width = frame.colour.shape[:2]
        views = sweep_views(width, height)
        return choose(self.everyone(frame, views + [replace(view, angle_deg=180) for view in views]), width, height)

    def everyone(self, frame: Frame, views: list[Box], known: Sequence[Person] = ()) -> list[Person]:
        """A whole `search` of one frame."""
        next(steps := self.search(views, known))
        try:
            while True:
                steps.send(frame)
        except StopIteration as done:
            return list(done.value)

    def search(self, views: list[Box], known: Sequence[Person] = ()) -> Steps[list[Person]]:
        """Everyone in `views` who is not `known`: those with a face, the surest first, and then bodies without one."""
        parts: list[Person] = []
        for view in views:
            parts += self.look((yield), view)
        taken = [box for person in known for box in (person.place, person.body)]
        faces: list[Person] = []
        for proposal in [p.place for p in _merge(parts, faces=True) if not _is_among(p.place, taken)][:PROPOSALS]:
            if not _is_among(proposal, taken) and (person := (yield from self.confirm(proposal, taken))).face:
                faces.append(person)
                taken.append(person.face)
        found: list[Person] = []
        for person in sorted(faces, key=lambda person: -person.place.confidence):
            if not any(is_part_of(person, surer) for surer in found):
                found.append(person)

        def is_new(body: Person, least: float) -> bool:
            return body.body.confidence >= least and not any(is_part_of(body, owner) for owner in (*known, *found))

        for body in [body for body in _merge(parts, faces=False) if is_new(body, THORAX_THRESHOLD)][:BODY_PROPOSALS]:
            body, _ = yield from self._look_closely(body, CLOSE_LOOKS[:3])
            if body.thorax and is_new(body, BODY_THRESHOLD):
                found.append(body)
        return found

    def confirm(self, proposal: Box, taken: Sequence[Box] = ()) -> Steps[Person]:
        """Judge a rough face box by several close looks, and by the body below it."""
        person, thoraxes = yield from self._look_closely(Person(proposal), CLOSE_LOOKS, taken)
        for mirrored in (False, True) if thoraxes else ():
            parts = self.look((yield), chest_view(_mean(thoraxes)), mirrored=mirrored)
            thoraxes += 2 * thoraxes_of(person, parts)[:1]  # These see all of it, so count double.
        thorax = _mean(thoraxes) if thoraxes else None
        thorax_score = thorax.confidence if thorax else 0.0
        if person.face is None or (person.face.confidence < FACE_THRESHOLD and thorax_score < VOUCHING_THORAX):
            return NOBODY
        return replace(person, thorax=thorax if thorax_score >= THORAX_THRESHOLD else None)

    def _look_closely(
        self, person: Person, looks: Sequence[tuple[float, bool]], taken: Sequence[Box] = ()
    ) -> Steps[tuple[Person, list[Box]]]:
        """A face or a lone thorax, as the mean of all looks but the first, which only finds which way is up.

        The thoraxes seen below it come too. A chin or an ear often leads to a place that is `taken`, and is given up.
        """
        seen, thoraxes = list[Person](), list[Box]()
        for zoom, mirrored in looks:
            view = close_view(person.face, zoom) if person.face else chest_view(person.body)
            parts = self.look((frame := (yield)), view, mirrored=mirrored)
            if (part := same_part(person, parts)) is None:
                return NOBODY, []
            counted = (seen := [*seen, part])[1:] or seen
            box = blend([part.place for part in counted], [1.0] * len(counted))
            infant = None if part.infant is None else sum(part.infant or 0 for part in counted) / len(counted)
            person = replace(part, face=part.face and box, thorax=part.thorax and box, infant=infant)
            hopeless = not person.face and (box.confidence + 1) / 2 < BODY_THRESHOLD  # Even with a perfect last look.
            if len(seen) > 1 and (hopeless or _is_among(box, taken)):
                return NOBODY, []
            if zoom < 1.2:  # A closer view cuts the thorax.
                thoraxes += thoraxes_of(replace(person, infant=part.infant), parts)[:1]
        too_small = box.w < SMALLEST_FACE_PX * frame.scale or box.h < SMALLEST_FACE_SHARE * min(frame.colour.shape[:2])
        return (NOBODY, []) if too_small or box.confidence < DOUBTFUL_FACE else (person, thoraxes)


def same_part(expected: Person, parts: list[Person]) -> Person | None:
    """The face, or the thorax if there is no face, that one look shows where it was `expected`."""
    return next((p for p in parts if bool(p.face) == bool(expected.face) and same_place(p.place, expected.place)), None)


def thoraxes_of(person: Person, parts: list[Person]) -> list[Box]:
    """Those that lie below the person's face, and are not plainly of another age."""
    alike = (part.thorax for part in parts if part.age_gap(person) < AGE_MISMATCH)
    return [thorax for thorax in alike if thorax and belongs(thorax, person.place)]


def belongs(thorax: Box, face: Box) -> bool:
    below = face.relative(thorax)
    return below.cy > 0.3 and math.hypot(below.cx, below.cy) < 2.5


def is_part_of(doubtful: Person, person: Person) -> bool:
    """Whether what looks like someone else is more likely a `person`'s own body, pillow, ear, hand or knee."""
    place, own = doubtful.place, person.place
    reach = LIMB_REACH * own.h if doubtful.face else own.h + place.h / 2
    near = doubtful.age_gap(person) < AGE_MISMATCH and distance(place, own) < reach
    if doubtful.face is None:
        return same_place(place, person.body) or (near and person.face is not None)
    return place.confidence < SURE_FACE and (near or place.contains(own.cx, own.cy) or own.contains(place.cx, place.cy))


def choose(found: list[Person], width: int, height: int) -> Person:
    """For a single picture: of about equally sure faces, an infant's, and the one at which the camera is aimed."""

    def merit(person: Person) -> float:
        if (face := person.face) is None:
            return -1.0
        off_centre = math.hypot(face.cx / width - 0.5, face.cy / height - 0.5)
        return face.confidence - OFF_CENTRE_COST * off_centre + INFANT_BONUS * (person.infant or 0)

    return max(found, key=merit, default=NOBODY)


def _is_among(box: Box, others: Sequence[Box]) -> bool:
    return any(same_place(box, other) for other in others)


def _mean(boxes: list[Box]) -> Box:
    return blend(boxes, [box.confidence**2 for box in boxes])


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


def _merge(parts: list[Person], faces: bool) -> list[Person]:
    """One of the faces, or of the thoraxes, for each place. The surest is first."""
    kept: list[Person] = []
    for part in sorted(parts, key=lambda part: -part.place.confidence):
        if bool(part.face) == faces and all(iou(part.place, other.place) < 0.35 for other in kept):
            kept.append(part)
    return kept
