"""The audio branch (section 4.2): log-mel pieces, and a vector of features for each."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

import av
import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cotside.cameras.containers import open_file
from cotside.errors import InputError

AUDIO_HZ, BANDS, PIECE_S = 16000, 128, 10
FRAME, HOP = 400, 160  # In samples: 25 ms and 10 ms.
FFT = 1024  # Frames are padded to this length, so that the narrowest mel band holds a bin.
SILENCE = 1e-5  # A track that never exceeds this is digital silence: it is under one step of 16-bit sound.
RANGE = np.log(1e6)  # 60 dB below a piece's loudest point counts as silence, whatever the microphone's own floor.
LOUD_PERCENTILE = 65  # A cry comes in bursts, so only the frames above this percentile of loudness are described.


def read_sound(path: Path) -> np.ndarray | None:
    """Mono, or None if the file has no sound or only digital silence."""
    try:
        with open_file(path) as container:
            if not container.streams.audio:
                return None
            resampler = av.AudioResampler("flt", "mono", AUDIO_HZ)
            parts = [part.to_ndarray()[0] for frame in container.decode(audio=0) for part in resampler.resample(frame)]
    except av.FFmpegError as error:
        raise InputError(f"the sound in {path} cannot be read ({error.strerror}); copy or convert it again") from error
    sound = np.concatenate([np.zeros(0, np.float32), *parts])
    return sound if len(sound) > AUDIO_HZ and np.abs(sound).max() > SILENCE else None


def _filter_bank() -> np.ndarray:
    edges = 700 * np.expm1(np.linspace(0, np.log1p(AUDIO_HZ / 2 / 700), BANDS + 2))
    hz = np.fft.rfftfreq(FFT, 1 / AUDIO_HZ)
    return np.array([np.interp(hz, edges[band : band + 3], [0, 1, 0]) for band in range(BANDS)], np.float32)


def log_mel_pieces(sound: np.ndarray) -> list[np.ndarray]:
    """(frames, BANDS) for each 10 s, from -RANGE to 0. A last piece under a second is left out."""
    pieces, bank = [], _filter_bank()
    for start in range(0, len(sound) - AUDIO_HZ + 1, PIECE_S * AUDIO_HZ):
        frames = sliding_window_view(sound[start : start + PIECE_S * AUDIO_HZ], FRAME)[::HOP] * np.hanning(FRAME)
        logs = np.log(np.abs(np.fft.rfft(frames, FFT)) ** 2 @ bank.T + 1e-12)
        pieces.append(np.maximum(logs - logs.max(), -RANGE).astype(np.float32))
    return pieces


class Summary:
    """Features for the small classifier: the harmonics of the loud frames, and how the loudness changes over time.

    The mean spectrum is left out, since that is where microphones differ.
    """

    identity = "summary"

    def __call__(self, piece: np.ndarray) -> np.ndarray:
        loudness = np.log(np.exp(piece).sum(1))
        loud = loudness[2:] >= np.percentile(loudness[2:], LOUD_PERCENTILE)
        harmonics = (piece - cv2.blur(piece, (13, 1)))[:, 16:96]  # These bands span about 300 Hz to 4 kHz.
        harmonics -= harmonics.mean(0)
        spacing = np.abs(np.fft.rfft(harmonics[2:][loud] * np.hanning(80))).mean(0)[1:].reshape(-1, 2).mean(1)
        band_groups = harmonics.reshape(len(harmonics), 8, 10)
        # This is high where the harmonics are still there 20 ms later.
        persistence = (band_groups[2:] * band_groups[:-2])[loud].mean((0, 2))
        change = [np.abs(loudness[lag:] - loudness[:-lag]).mean() for lag in (1, 4, 16, 48)]
        return np.concatenate([np.log(spacing + 1e-3), np.arcsinh(persistence), np.log(np.add(change, 1e-3))])


class Swin:
    """A pretrained Swin Transformer's pooled output. It stays frozen: tens of videos cannot fine-tune it."""

    def __init__(self, folder: Path) -> None:
        # Both are read at import. `local_files_only` does not stop a look-up of a kernel that config.json names.
        os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")
        from transformers import AutoModel

        files = sorted(folder.glob("*.safetensors"))
        if not files or not (folder / "config.json").is_file():
            raise InputError(f"{folder} has no config.json and model.safetensors; name a Swin saved by transformers")
        try:
            self._model = AutoModel.from_pretrained(
                folder, local_files_only=True, use_safetensors=True, trust_remote_code=False
            )
        except Exception as error:  # transformers and safetensors share no narrower base.
            raise InputError(f"{folder} cannot be loaded ({str(error).splitlines()[0]}); download it again") from error
        if not self._model.config.model_type.startswith("swin"):
            raise InputError(f"{folder} holds a {self._model.config.model_type}, not a Swin Transformer")
        self.identity = "swin " + hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]

    def __call__(self, piece: np.ndarray) -> np.ndarray:
        import torch

        side = self._model.config.image_size
        picture = cv2.resize(np.ascontiguousarray(piece.T[::-1]), (side, side), interpolation=cv2.INTER_AREA)
        with torch.no_grad():
            pixels = torch.from_numpy(picture / np.float32(RANGE) * 4 + 2).expand(1, 3, side, side)
            return np.asarray(self._model.eval()(pixel_values=pixels).pooler_output[0])


def sound_features(path: Path, embed: Summary | Swin) -> np.ndarray | None:
    """(pieces, features)"""
    sound = read_sound(path)
    return None if sound is None else np.array([embed(piece) for piece in log_mel_pieces(sound)])
