"""Reading recordings at one rate, and writing folders of them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from torchsep.experiments.instruments import Wave
from torchsep.io.encodings import ENCODINGS
from torchsep.io.reading import read_audio
from torchsep.io.writing import write_stems
from torchsep.kernels.signal.resampling import resample

RATE, SPEECH_RATE = 32_000, 16_000
TRAIN, HELD_OUT = "train", "held-out"
# A waveform (channel, sample) with its rate.
Sampled = tuple[Wave, int]


def read(path: Path, most: int = RATE) -> Sampled:
    audio, rate = read_audio(path)
    return at_rate(audio, rate, min(rate, most)), min(rate, most)


def at_rate(wave: Wave, rate: int, wanted: int) -> Wave:
    return resample(torch.from_numpy(wave).float(), rate, wanted).double().numpy()


def write(folder: Path, tracks: Mapping[str, Sampled]) -> None:
    """The folder appears whole or not at all. The tracks keep their balance, and silent ones are left out."""
    draft, peak = folder.with_name(f".{folder.name}"), max(np.abs(wave).max() for wave, _ in tracks.values())
    draft.mkdir(parents=True, exist_ok=True)
    for name, (wave, rate) in tracks.items():
        if np.abs(wave).max() > 1e-3 * peak:
            write_stems([draft / f"{name}.flac"], [0.9 * wave[None] / peak], rate, wave.shape, ENCODINGS["flac"])
    draft.rename(folder)
