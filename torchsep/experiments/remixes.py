"""Remixes of bands for a segmenter, which would otherwise take drums and a loud band for a voice."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torchsep.experiments.data import RATE
from torchsep.experiments.instruments import Wave
from torchsep.io.reading import read_audio
from torchsep.io.writing import write_audio
from torchsep.kernels.signal.resampling import resample

SECONDS, REMIXES = 30, 4
# The tracks that sing. Backing vocals are left out, since they are neither clearly a voice nor clearly music.
LEADS, BACKING = ("lead", "vocals", "voice"), "backing"


def write_band_remixes(tracks: Sequence[Path], voices: Sequence[Wave], folder: Path) -> None:
    """Folders of a voice and a music stem, from the tracks of songs, each of which has a folder.

    Each remix is an excerpt with its instruments at new levels. Its own lead and one of the `voices` take turns.
    """
    rng, samples = np.random.default_rng(0), SECONDS * RATE
    for number, (_, paths) in enumerate(itertools.groupby(sorted(tracks), lambda path: path.parent)):
        stems = {path.stem: _mono(path) for path in paths if path.stem not in (BACKING, "mixture")}
        lead = next((stems.pop(name) for name in LEADS if name in stems), np.zeros(0))
        for remix in range(REMIXES if stems else 0):
            start = rng.integers(max(1, min(map(len, stems.values())) - samples))
            levels = 10 ** (rng.normal(0, 4, len(stems)) / 20)
            music = levels @ np.stack([np.resize(stem[start:], samples) for stem in stems.values()])
            if remix % 2 or len(lead) <= start or (voice := np.resize(lead[start:], samples)).std() <= 0.3 * lead.std():
                voice = voices[int(rng.integers(len(voices)))][: 2 * samples // 3]
                voice = np.roll(np.pad(voice, (0, samples - len(voice))), rng.integers(samples))
            if music.std() > 0:
                (song := folder / f"band-{number:03}-{remix}").mkdir(parents=True)
                write_audio(song / "voice.wav", voice[None] / voice.std() * 10 ** (rng.uniform(-5, 3) / 20), RATE)
                write_audio(song / "music.wav", music[None] / music.std(), RATE)


def _mono(path: Path) -> Wave:
    audio, rate = read_audio(path)
    return resample(torch.from_numpy(audio.mean(0)), rate, RATE).numpy()
