"""Movement that is not the patient's breathing: the whole body's, another person's, and the camera's."""

from __future__ import annotations

import numpy as np

from cotside.breath.breaths import blurred, speeds
from cotside.breath.movement import Movement
from cotside.numerics.boxes import Box
from cotside.numerics.quantiles import median

MAX_FOLLOWING = 1.3  # A cell follows the head at most fully. The rest allows for error in its response.
SMOOTHING = 1.0  # Samples. What is taken out of the chest's movement would otherwise add its own noise to it.
MIDDLE = Box(0, 0, 0.7, 0.7)  # Of the face. Its rim is steep, and its chin may lie on the chest.
FITTING_ROUNDS = 3
OTHERS_CHANNELS = 20  # Other people's movement is taken from this many of their channels, those that move most.
OTHERS_COMPONENTS = 2  # Their breathing and their sway.
MAX_PASSED_ON = 2.0  # A hand, or bedding under it, moves by at most this many times the person that it belongs to.
ARM_GAIN = 0.5  # An arm moves at least this much against its hand, and far bedding less against the chest.
ARM_EXPLAINED, ARM_CELLS = 0.2, 2  # Of each cell's movement, and in this many cells. Noise seldom reaches both.
SCENE_SHARE = 0.65  # If this many of the cells keep the rhythm, it is the camera or the cot that moves.
MIN_EXPLAINED = 0.08  # A wave explains about half this share of an unrelated channel's movement by chance.
FOLLOWING_GAIN = 0.15  # A cell keeps the rhythm if it moves by this share of the chest's movement.


def rigid_part(movement: Movement, channels: np.ndarray, face: Box | None) -> np.ndarray:
    """What each of `channels` shows because the whole body shifts, turns and rises with the head.

    Geometry says what a cell would show if it were fixed to the head, and only the share of that is fitted. A free
    fit would also take out breathing, wherever the head nods with it a little, and leave its overtones behind.
    """
    if face is None:
        return np.zeros((len(movement.channels), len(channels)), np.float32)
    response = movement.surface.response.reshape(-1, 2)[channels] / movement.frame_size
    centres = np.moveaxis(movement.centres_px, 2, 0)
    x, y = (movement.for_channels(axis)[channels] for axis in centres)
    leverage = response[:, 1] * (x - face.cx) - response[:, 0] * (y - face.cy)
    ways = [movement.head[:, :2] @ response.T, blurred(movement.head[:, 2:], SMOOTHING) * leverage]
    if movement.in_depth and (on_face := face.place(MIDDLE).contains(*centres)[movement.surface.measurable]).any():
        rise = movement.channels[:, np.flatnonzero(movement.surface.measurable)[on_face]].mean(1, keepdims=True)
        ways.append(np.broadcast_to(blurred(rise, SMOOTHING), ways[0].shape))
    parts = np.stack(ways, 1, dtype=np.float32)  # (time, ways, channels)
    moving = speeds(parts).transpose(2, 1, 0)
    products = moving @ moving.transpose(0, 2, 1) + 1e-9 * np.eye(len(ways))
    shared = (moving @ speeds(movement.channels[:, channels]).T[..., None])[..., 0]
    gains = np.zeros_like(shared)
    for way in FITTING_ROUNDS * list(range(len(ways))):  # Bounded least squares, by coordinate descent.
        step = (shared[:, way] - (products[:, way] * gains).sum(1)) / products[:, way, way]
        gains[:, way] = np.minimum(np.maximum(gains[:, way] + step, 0), MAX_FOLLOWING)
    return np.einsum("twc,cw->tc", parts, gains)


def others_waves(movement: Movement, their_cells: np.ndarray) -> np.ndarray:
    """(time, waves): the main movements of other people, each of the size that it has in a typical channel."""
    theirs = movement.channels[:, movement.for_channels(their_cells)]
    if not theirs.size:
        return theirs
    # The median speed is deaf to the jolt of their arrival.
    theirs = theirs[:, np.argsort(-median(np.abs(speeds(theirs)[::3])))[:OTHERS_CHANNELS]]
    moving = speeds(theirs)
    moving = moving.clip(-(limit := 3 * median(np.abs(moving).ravel())), limit)
    axes = np.linalg.eigh(moving.T @ moving)[1][:, ::-1][:, :OTHERS_COMPONENTS]
    return blurred(theirs @ (axes / np.abs(axes).sum(0)), SMOOTHING)


def others_part(signal: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """What each channel of `signal` shows because it moves with `others_waves`."""
    if not waves.size:
        return np.zeros_like(signal)
    theirs = speeds(waves)
    # Moments at which they move far, as in arriving, must not decide the fit.
    speed = np.linalg.norm(theirs, axis=1, keepdims=True)
    weight = 1 / np.maximum(speed, 2 * median(speed) + 1e-9)
    gains = np.linalg.lstsq(theirs * weight, speeds(signal) * weight, rcond=None)[0]
    return waves @ gains.clip(-MAX_PASSED_ON, MAX_PASSED_ON)


def gains_of(movement: Movement, wave: np.ndarray, min_explained: float = MIN_EXPLAINED) -> np.ndarray:
    """(rows, columns, channels): how far each channel moves for a unit of `wave`, or 0 if that may be chance."""
    speed, channels = speeds(wave)[::2].astype(np.float32), speeds(movement.channels)[::2]
    shared, power = speed @ channels, speed @ speed + 1e-12
    related = shared**2 > min_explained * power * np.einsum("tc,tc->c", channels, channels)
    return (related * shared / power).reshape(*movement.surface.measurable.shape, -1)


def fills_scene(movement: Movement, wave: np.ndarray) -> bool:
    following, measurable = np.abs(gains_of(movement, wave)).max(2) > FOLLOWING_GAIN, movement.surface.measurable
    return bool(following[measurable].sum() >= SCENE_SHARE * measurable.sum())


def arm_cells(movement: Movement, wave: np.ndarray, entrances: np.ndarray) -> np.ndarray:
    """The `entrances` that move with `wave`, and about as far. They show an arm that nobody saw arrive."""
    cells = entrances & (np.abs(gains_of(movement, wave, ARM_EXPLAINED)).max(2) > ARM_GAIN)
    return cells & (cells.sum() >= ARM_CELLS)
