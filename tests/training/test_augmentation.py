import numpy as np

from cotside.heart.methods.projections import pos
from cotside.numerics import spectra
from cotside_training.data.augmentation import AugmentedClips, locked_phase
from cotside_training.data.recordings import Stretch
from support import trace_rows

TURNS = 2 * np.pi * np.arange(901) / 1800


def stretch(folder, name, colours, reference_bpm):
    np.save(folder / f"{name}.patches.npy", colours[:, None, None].astype(np.float32))
    np.save(folder / f"{name}.wave.npy", np.exp(1j * reference_bpm * TURNS))
    return Stretch(folder / f"{name}.csv", name, len(colours), folder / name)


def test_a_reference_that_is_a_few_beats_a_minute_off_is_locked_to_the_skin():
    wave = np.cos(120 * TURNS + 1) + np.random.default_rng(0).normal(0, 1, len(TURNS))
    assert np.cos(locked_phase(wave, 126 * TURNS) - 120 * TURNS - 1).mean() > 0.95


def test_each_label_is_the_pulse_that_its_clip_holds(tmp_path):
    """Whether it is the recording's own at another speed, one put in its place, or none."""
    clips = AugmentedClips([stretch(tmp_path, "a", trace_rows(100, 30)[:, 1:], 104)], 240, [], 0.25)
    rng, rates_bpm, fits, leftovers = np.random.default_rng(0), [], [], []
    for clip in (clips.pick(rng, 1) for _ in range(80)):
        if not np.ptp(clip.patches, axis=-1).any():
            continue
        seen = spectra.band_passed(pos(clip.patches[:, 0, 0]), 0.4, 4.5)
        if clip.wave.any():
            rates_bpm.append(spectra.peak_bpm(spectra.power(clip.wave.real)))
            fits.append(np.corrcoef(seen, clip.wave.real)[0, 1])
        else:
            leftovers.append(spectra.power(seen).max() / seen.var())
    assert np.percentile(fits, 10) > 0.4
    assert np.ptp(rates_bpm) > 150
    assert 0 < max(leftovers) < 0.8  # The recording's own pulse would give nearly 2.


def test_many_infrared_patients_do_not_crowd_out_a_few_in_colour(tmp_path):
    colours = trace_rows(100, 30)[:, 1:]
    grey = [stretch(tmp_path, f"grey{number}", colours[:, [1, 1, 1]], 100) for number in range(9)]
    clips, rng = (
        AugmentedClips([*grey, stretch(tmp_path, "colour", colours, 100)], 240, [], 0.25),
        np.random.default_rng(0),
    )
    assert 0.55 < np.mean([np.ptp(clips.pick(rng, 1).patches, axis=-1).any() for _ in range(100)]) < 0.85
