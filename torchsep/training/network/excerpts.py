"""A corpus as a store from which any excerpt of any track can be read."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchsep.io.reading import chunks, open_audio
from torchsep.training.corpus import Clip
from torchsep.training.network.tracks import StemFile, Take
from torchsep.training.store import Store

# A second counts as sounding from this share of its track's mean power.
SOUNDING = 0.05


class Place(NamedTuple):
    take: int
    second: float


class Excerpts:
    """Tracks at their own rates and at unit power, a second to each entry of a `Store`."""

    def __init__(self, takes: Sequence[Take], store: Store, tick: Callable[[], None]) -> None:
        self.takes, self._store, self._first = takes, store, dict[Clip, int]()
        self._sounding: dict[Clip, np.ndarray] = {}
        places = defaultdict[int, list[tuple[int, int]]](list)
        for number, take in enumerate(takes):
            seconds = defaultdict[int, set[int]](set)
            for track in take:
                self._keep(track.clip)
                for stem in track.stems:
                    seconds[stem] |= {*np.flatnonzero(self._sounding[track.clip]).tolist()}
            for stem, found in seconds.items():
                places[stem] += [(number, second) for second in sorted(found)]
            tick()
        self._places = {stem: np.array(found) for stem, found in places.items()}

    def draw(self, stem: int, seconds: float, rng: Generator) -> Place:
        """The start of an excerpt in which this stem sounds."""
        take, second = self._places[stem][rng.integers(len(self._places[stem]))]
        latest = max(0, self._length(take) - 1.3 * seconds)
        return Place(int(take), float(np.clip(second - rng.uniform(0, seconds - 1), 0, latest + rng.random())))

    def sounds(self, track: StemFile, place: Place, seconds: float) -> bool:
        heard = self._sounding[track.clip][int(place.second) : math.ceil(place.second + seconds)]
        return bool(len(heard) and heard.mean() > 0.3)

    def read(self, track: StemFile, place: Place, samples: int) -> Tensor:
        """(channel, sample) at the track's rate, in one or two channels. A take that ends too soon starts again."""
        clip, length = track.clip, self._length(place.take)
        start, first, kept = round(place.second * clip.rate), self._first[clip], len(self._sounding[clip])
        seconds = [second % length for second in range(start // clip.rate, (start + samples) // clip.rate + 1)]
        parts = [self._store[first + second] if second < kept else 0 * self._store[first] for second in seconds]
        return torch.cat(parts, -1)[..., start % clip.rate :][..., :samples]

    def _length(self, take: int) -> int:
        return max(len(self._sounding[track.clip]) for track in self.takes[take])

    def _keep(self, clip: Clip) -> None:
        self._first[clip], powers = len(self._store), []
        with open_audio(clip.path) as sound:
            for chunk in chunks(sound, 10 * clip.rate):
                scaled = torch.from_numpy(chunk[:2] / clip.level**0.5)
                for second in torch.nn.functional.pad(scaled, (0, -chunk.shape[-1] % clip.rate)).split(clip.rate, -1):
                    self._store.append(second.half())
                    powers.append(float(second.var(-1).mean()))
        self._sounding[clip] = np.array(powers) >= SOUNDING * np.mean(powers)
