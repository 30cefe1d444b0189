"""Finding where the sources are, once for the whole recording, so that each keeps its stem from block to block."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.config.method import Settings
from torchsep.kernels.parallel import lazy
from torchsep.kernels.signal.stft import Stft
from torchsep.layers.voice.mask_net import MaskNetLayer, find_voice
from torchsep.models.spatial import panning
from torchsep.models.spatial.counting import count_odds
from torchsep.models.spatial.full_rank import FullRank, of_images
from torchsep.models.trained import load_default
from torchsep.models.voice.cues import RATE
from torchsep.models.voice.mask_net import MaskNetWeights
from torchsep.pipeline import bands
from torchsep.pipeline.recording import unit_level
from torchsep.pipeline.request import Request
from torchsep.pipeline.scene import MAX_COUNT, Scene, classify
from torchsep.pretrained import model_file

# Of the excerpts in which sources are counted and pans found, voices are looked for, and a stack learns a room.
SURVEY_SECONDS, LISTENING_SECONDS, POSITION_SECONDS = 120, 20, 45
# Covariances grow as the square of the channels, so an array of more gets shorter excerpts, down to this share.
FEW_CHANNELS, LEAST_SHARE = 4, 0.25
# Sources in a room are counted by clustering this much. Less than the second is too little for that.
COUNTING_SECONDS, LEAST_COUNTING_SECONDS = 30, 3
# A count is doubtful: in a room, under this probability; in a panned mix, if limits this much stricter would change it.
SURE, DOUBT = 0.75, 1.5


class Count(NamedTuple):
    sources: int
    otherwise: int | None  # the next most likely, if the first is doubtful


class Survey:
    """Excerpts at the modelled `rate`, and what they show. Each is worked out when it is first needed."""

    def __init__(self, request: Request, settings: Settings) -> None:
        self.recording, self.estimates = request.recording, request.estimates
        self.microphones = request.microphones
        self.like = torch.empty(0, device=settings.device, dtype=settings.run.torch_dtype)
        # Given responses hold for their own window only, which another rate would not keep.
        band_hz = None if request.per_frequency else settings.run.band_hz
        self.rate = bands.modelled_rate(self.recording, band_hz)

    @lazy
    def scene(self) -> Scene:
        return classify(self.excerpt, self.rate, lambda: self.votes, self.microphones)

    @lazy
    def count(self) -> Count:
        """How many sources stand in places of their own; in a batch, in its fullest item."""
        scene = self.scene
        if not scene.room:
            others = (int(panning.count_pans(self.votes, MAX_COUNT, own).max()) for own in (DOUBT, 1 / DOUBT))
            return Count(scene.sources, next((own for own in others if own != scene.sources), None))
        if self.recording.seconds < LEAST_COUNTING_SECONDS:
            return Count(scene.sources, scene.sources + (1 if scene.sources < 3 else -1))
        excerpt = (
            self.excerpt if self.recording.seconds <= COUNTING_SECONDS else self._cut(COUNTING_SECONDS, self.rate)[0]
        )
        items = zip(excerpt.reshape(-1, *excerpt.shape[-2:]), scene.each, strict=True)
        odds = max((count_odds(item, self.rate, delays, MAX_COUNT) for item, delays in items), key=Tensor.argmax)
        best, second = (odds.topk(2).indices + 1).tolist()
        return Count(best, second if odds.max() < SURE else None)

    @lazy
    def votes(self) -> panning.Votes:
        return panning.all_votes(self.excerpt, self.rate)

    @lazy
    def excerpt(self) -> Tensor:
        """(..., channel, sample) at unit level."""
        return self._excerpts[0]

    @property
    def stems(self) -> Tensor:
        """The caller's estimates in that excerpt, (..., source, channel, sample)."""
        assert self._excerpts[1] is not None
        return self._excerpts[1]

    def for_positions(self, rate: float) -> tuple[Tensor, Tensor | None]:
        """The shorter excerpt on which a stack learns the positions, and any estimates in it."""
        if self._seconds(POSITION_SECONDS) >= self.recording.seconds and rate == self.rate:
            return self._excerpts
        return self._cut(POSITION_SECONDS, rate)

    def voice_share(self) -> float:
        """How much of the sound the default mask network takes for voices, in the item where that is most."""
        waveform = unit_level(self.recording.excerpt(LISTENING_SECONDS, RATE))[0].to(self.like)
        voice = find_voice(
            waveform, load_default(model_file("mask-net")).part(MaskNetWeights).network(waveform), MaskNetLayer.overlap
        )
        return float((voice * waveform).mean((-2, -1)).max())

    def gains_of_stems(self) -> Tensor:
        """The mixture's directions (..., channel, source, 1) that are nearest to those of the estimates."""
        centred = self.stems - self.stems.mean(-1, keepdim=True)
        principal = torch.linalg.eigh(centred @ centred.mT).eigenvectors[..., -1]
        principal = principal * principal.take_along_dim(principal.abs().argmax(-1, keepdim=True), -1).sign()
        return panning.gains_near(principal.mT.unsqueeze(-1), self.votes)

    def covariances_of_stems(self, stft: Stft, rate: float) -> FullRank:
        stems = self.for_positions(rate)[1]
        assert stems is not None
        return of_images(stft.analyse(stems))

    @lazy
    def _excerpts(self) -> tuple[Tensor, Tensor | None]:
        return self._cut(SURVEY_SECONDS, self.rate)

    def _seconds(self, most: int) -> int:
        return round(most * min(1, max(LEAST_SHARE, (FEW_CHANNELS / self.recording.channels) ** 2)))

    def _cut(self, most: int, rate: float) -> tuple[Tensor, Tensor | None]:
        waveform, level = unit_level(self.recording.excerpt(self._seconds(most), rate))
        if self.estimates is None:
            return waveform.to(self.like), None
        stems = self.estimates.excerpt(self._seconds(most), rate) / level.unsqueeze(-1)
        return waveform.to(self.like), stems.to(self.like)
