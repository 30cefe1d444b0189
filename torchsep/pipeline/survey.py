"""Finding where the sources are, once for the whole recording, so that each keeps its stem from block to block."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.config.method import Settings
from torchsep.kernels.parallel import lazy
from torchsep.kernels.signal.stft import Stft
from torchsep.models.activity import Spans
from torchsep.models.listening.classifier import CLASSES, CLOSE, PANNED, ROOM
from torchsep.models.spatial import panning
from torchsep.models.spatial.counting import count_probabilities
from torchsep.models.spatial.full_rank import FullRank, of_images
from torchsep.models.spatial.scene import MAX_COUNT, Scene, find_scene
from torchsep.models.spatial.turns import Turns
from torchsep.pipeline import bands
from torchsep.pipeline.hearing import Hearing
from torchsep.pipeline.recording import unit_level
from torchsep.pipeline.request import Request
from torchsep.pipeline.turns import seconds_of_each, turns_of_items
from torchsep.pretrained import counting_weights

# The lengths of the excerpts in which sources are counted and pans found, and in which a stack learns a room.
SURVEY_SECONDS, POSITION_SECONDS = 120, 45
# Covariances grow as the square of the channels, so an array of more gets shorter excerpts, down to this share.
FEW_CHANNELS, LEAST_SHARE = 4, 0.25
# Sources in a room are counted in an excerpt of the first length. A recording under the second is too short for that.
COUNTING_SECONDS, LEAST_COUNTING_SECONDS = 30, 3
# A count in a room is doubtful if its probability is under this.
SURE = 0.7
# Microphones that are far apart can seem close to a source each, and then the count would be cut to theirs.
SURELY_CLOSE = 0.8
# A count in a panned mix is doubtful if making its limits this many times stricter or laxer changes it.
DOUBT = 1.5


class Excerpt(NamedTuple):
    waveform: Tensor  # (..., channel, sample), at unit level
    estimates: Tensor | None  # (..., source, channel, sample)
    seconds: Tensor | None  # (..., count), which whole seconds it is made of; None if it is the whole recording


class Count(NamedTuple):
    sources: int
    otherwise: int | None  # the next most likely, if the first is doubtful


class Survey:
    """Excerpts at the modelled `rate`, and what they show. Each is worked out when it is first needed."""

    def __init__(self, request: Request, settings: Settings) -> None:
        self.recording, self.estimates = request.recording, request.estimates
        self.microphones, self.asked = request.microphones, request.sources
        self.like = torch.empty(0, device=settings.device, dtype=settings.run.torch_dtype)
        # Given responses hold for their own window only, which another rate would not keep.
        band_hz = None if request.per_frequency else settings.run.band_hz
        self.rate = bands.modelled_rate(self.recording, band_hz)
        self.hearing = Hearing(self.recording, self.like)

    @lazy
    def scene(self) -> Scene:
        rooms = [delayed or self.microphones for delayed in self.hearing.delayed]
        return find_scene(self.excerpt, self.rate, rooms, lambda: self.votes)

    @property
    def is_panned(self) -> bool:
        """Whether some item is a mix in which each source has a pan of its own, and none is a room."""
        return any(self.hearing.is_likeliest(PANNED)) and not (self.microphones or any(self.hearing.delayed))

    @lazy
    def count(self) -> Count:
        """How many sources stand in places of their own; in a batch, in its fullest item."""
        scene = self.scene
        if not scene.room:
            others = (
                int(panning.count_pans(self.votes, MAX_COUNT, strictness).max()) for strictness in (DOUBT, 1 / DOUBT)
            )
            return Count(scene.sources, next((count for count in others if count != scene.sources), None))
        if self.recording.seconds < LEAST_COUNTING_SECONDS:
            return Count(scene.sources, scene.sources + (1 if scene.sources < 3 else -1))
        excerpt = (
            self.excerpt
            if self.recording.seconds <= COUNTING_SECONDS
            else self._cut(COUNTING_SECONDS, self.rate).waveform
        )
        items = zip(excerpt.reshape(-1, *excerpt.shape[-2:]), scene.each, strict=True)
        each = (count_probabilities(row, self.rate, sources, MAX_COUNT, counting_weights()) for row, sources in items)
        probabilities = max(each, key=Tensor.argmax)
        best, second = (probabilities.topk(2).indices + 1).tolist()
        if best > self.recording.channels and self.close_microphones:  # the others are echoes
            return Count(self.recording.channels, None)
        return Count(best, second if probabilities.max() < SURE else None)

    @lazy
    def close_microphones(self) -> bool:
        """Whether each channel is a microphone close to a source of its own."""
        possible = (ROOM, CLOSE) if self.microphones else CLASSES
        return self.scene.room and all(
            chances[CLOSE] > SURELY_CLOSE * sum(chances[kind] for kind in possible)
            for chances, _ in self.hearing.by_positions
        )

    @lazy
    def turns(self) -> list[Turns]:
        """Who speaks when in the whole recording, for each item."""
        return turns_of_items(self.recording, self.excerpt, self.rate, self.asked)

    @lazy
    def votes(self) -> panning.Votes:
        return panning.all_votes(self.excerpt, self.rate)

    @lazy
    def excerpt(self) -> Tensor:
        """(..., channel, sample) at unit level."""
        return self._excerpt.waveform

    @property
    def stems(self) -> Tensor:
        """The caller's estimates in that excerpt, (..., source, channel, sample)."""
        assert self._excerpt.estimates is not None
        return self._excerpt.estimates

    def for_positions(self, rate: float, turns: Sequence[Mapping[str, Spans]] = ()) -> Excerpt:
        """The shorter excerpt on which a stack learns the positions. With each item's `turns`, everyone is in it."""
        if turns and (length := self._seconds(POSITION_SECONDS)) < self.recording.seconds:
            picked = torch.stack([seconds_of_each(spans, self.recording.seconds, length) for spans in turns])
            return self._cut(POSITION_SECONDS, rate, picked.view(*self.recording.shape[:-2], -1))
        if self._seconds(POSITION_SECONDS) >= self.recording.seconds and rate == self.rate:
            return self._excerpt
        return self._cut(POSITION_SECONDS, rate)

    def gains_of_stems(self) -> Tensor:
        """The mixture's directions (..., channel, source, 1) that are nearest to those of the estimates."""
        centred = self.stems - self.stems.mean(-1, keepdim=True)
        principal = torch.linalg.eigh(centred @ centred.mT).eigenvectors[..., -1]
        principal = principal * principal.take_along_dim(principal.abs().argmax(-1, keepdim=True), -1).sign()
        return panning.gains_near(principal.mT.unsqueeze(-1), self.votes)

    def covariances_of_stems(self, stft: Stft, rate: float) -> FullRank:
        stems = self.for_positions(rate).estimates
        assert stems is not None
        return of_images(stft.analyse(stems))

    @lazy
    def _excerpt(self) -> Excerpt:
        return self._cut(SURVEY_SECONDS, self.rate)

    def _seconds(self, most: int) -> int:
        return round(most * min(1, max(LEAST_SHARE, (FEW_CHANNELS / self.recording.channels) ** 2)))

    def _cut(self, most: int, rate: float, seconds: Tensor | None = None) -> Excerpt:
        length = self._seconds(most)
        if seconds is None and length < self.recording.seconds:
            seconds = self.recording.pick_seconds(length)
        waveform, level = unit_level(self.recording.excerpt(length, rate, seconds))
        stems = (self.estimates.excerpt(length, rate) / level.unsqueeze(-1)).to(self.like) if self.estimates else None
        return Excerpt(waveform.to(self.like), stems, seconds)
