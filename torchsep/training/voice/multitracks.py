"""Folders of stems as a store from which any excerpt of any song can be read."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from torchsep.io.names import ACCOMPANIMENTS, MIXTURES, is_voice, stem_words
from torchsep.io.reading import chunks, open_audio
from torchsep.kernels.signal.resampling import resampled_seconds
from torchsep.models.voice.cues import EXCERPT_SECONDS, RATE
from torchsep.runtime.errors import InputError
from torchsep.training.corpus import Clip
from torchsep.training.store import Store

# A second counts as sounding from this share of its stem's mean power.
SOUNDING = 0.05

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Multitrack:
    """The stems in one folder, which all start together. Either side may be empty."""

    voices: tuple[Clip, ...]
    music: tuple[Clip, ...]


def find_multitracks(clips: Sequence[Clip]) -> list[Multitrack]:
    """Each folder is a song, and a stem's name says whether it is a voice. Sums of other stems are left out."""
    folders: dict[Path, list[tuple[str, Clip]]] = defaultdict(list)
    for clip in clips:
        name = stem_words(clip.path.stem)
        if name not in MIXTURES:
            folders[clip.path.parent].append((name, clip))
    songs = []
    for stems in folders.values():
        names = {name for name, _ in stems}
        voices = set(filter(is_voice, names))
        # Beside a stem that is called a voice, a "lead" is an instrument and a "backing" the band.
        if not voices and "lead" in names:
            voices = {"lead", "backing"} if names - {"lead", "backing"} else {"lead"}
        music = names - voices - {*ACCOMPANIMENTS} or names - voices
        songs.append(Multitrack(*(tuple(stem for name, stem in stems if name in side) for side in (voices, music))))
    counts = [sum(bool(getattr(song, side)) for song in songs) for side in ("voices", "music")]
    if not all(counts):
        raise InputError(
            f"no stem is {'music' if counts[0] else 'a voice'}; give a folder for each song, with stems such as "
            "vocals.wav, drums.wav, bass.wav and other.wav"
        )
    log.info("%d songs: %d have a voice, and %d have music", len(songs), *counts)
    return songs


class Excerpts:
    """The songs in stereo at RATE, a second to each entry of a `Store`, and the chance of drawing each second."""

    def __init__(self, songs: Sequence[Multitrack], store: Store, tick: Callable[[], None]) -> None:
        self._store = store
        self._entries: list[tuple[list[range], list[range]]] = []
        self._sounding: list[NDArray[np.bool_]] = []
        for song in songs:
            powers = np.zeros((2, max(math.ceil(stem.samples / stem.rate) for stem in song.voices + song.music)))
            level = max(stem.level for stem in song.voices + song.music) ** 0.5
            voices, music = (
                [self._keep(stem, level, row) for stem in side]
                for side, row in zip((song.voices, song.music), powers, strict=True)
            )
            self._entries.append((voices, music))
            self._sounding.append(powers > SOUNDING * powers.mean(-1, keepdims=True))
            tick()
        self._chances = np.array([sounding.sum(-1) for sounding in self._sounding], float).T

    def draw(self, voice: bool, rng: Generator) -> tuple[int, int]:
        """A song, and a second at which an excerpt of its voice or music starts."""
        side = int(not voice)
        song = int(rng.choice(len(self._entries), p=self._chances[side] / self._chances[side].sum()))
        sounding = self._sounding[song][side]
        second = rng.choice(np.flatnonzero(sounding)) - rng.integers(EXCERPT_SECONDS)
        return song, int(np.clip(second, 0, max(0, len(sounding) - EXCERPT_SECONDS - 2)))

    def sung(self, song: int, second: int) -> bool:
        return bool(self._sounding[song][0, second : second + EXCERPT_SECONDS].mean() > 0.3)

    def read(self, song: int, voice: bool, start: int, samples: int) -> Tensor:
        """The stems (stem, 2, sample) of one side of a song. A song that ends too soon starts again."""
        length = self._sounding[song].shape[-1]
        seconds = [second % length for second in range(start // RATE, (start + samples) // RATE + 1)]
        silence = torch.zeros(2, RATE, dtype=torch.float16)
        stems = [
            torch.cat([self._store[entries[second]] if second < len(entries) else silence for second in seconds], -1)
            for entries in self._entries[song][not voice]
        ]
        return torch.stack(stems)[..., start % RATE :][..., :samples]

    def _keep(self, stem: Clip, level: float, powers: NDArray[np.float64]) -> range:
        first = len(self._store)
        for index, second in enumerate(_seconds(stem)):
            self._store.append((second / level).half())
            powers[index] += float(second.var(-1).mean())
        return range(first, len(self._store))


def _seconds(stem: Clip) -> Iterator[Tensor]:
    """(2, RATE) at a time."""
    with open_audio(stem.path) as sound:
        stretches = (torch.from_numpy(chunk[[0, min(1, len(chunk) - 1)]]) for chunk in chunks(sound, 10 * stem.rate))
        yield from resampled_seconds(stretches, stem.rate, RATE)
