"""Finding where the sources are, once for the whole recording, so that each keeps its stem from block to block."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsep.methods.mask_net import NetworkMask, find_voice
from torchsep.pipeline.recording import Recording, unit_level
from torchsep.pipeline.songs import default_model
from torchsep.spatial.panning import Votes, all_votes, gains_from
from torchsep.spatial.survey import Scene, survey
from torchsep.spectral.cues import RATE
from torchsep.spectral.model import mask_net

# The seconds in which sources are counted and pans found, and those on which a stack learns a room.
SURVEY_SECONDS, REHEARSAL_SECONDS = 120, 45
LISTENING_SECONDS = 20
# Covariances grow as the square of the channels, so an array of more gets shorter excerpts, down to this share.
FEW_CHANNELS, LEAST_SHARE = 4, 0.25


@dataclass(frozen=True)
class Look:
    """Excerpts at the modelled `rate`, and what they show. Each is worked out when it is first needed."""

    recording: Recording
    rate: float
    device: torch.device
    dtype: torch.dtype

    @cached_property
    def scene(self) -> Scene:
        return survey(self._excerpts[0], self.rate, lambda: self._votes)

    def voice_share(self) -> float:
        """How much of the sound the default mask network takes for voices, in the item where that is most."""
        whole = self.recording.excerpts([LISTENING_SECONDS], RATE)[0]
        waveform = unit_level(whole)[0].to(self.device, self.dtype)
        voice = find_voice(waveform, mask_net(default_model("mask-net"), waveform), NetworkMask.overlap)
        return float((voice * waveform).mean((-2, -1)).max())

    def gains(self, sources: int) -> Tensor:
        return gains_from(self._votes, sources)

    @property
    def rehearsal(self) -> Tensor:
        return self._excerpts[1]

    @cached_property
    def _votes(self) -> Votes:
        return all_votes(self._excerpts[0], self.rate)

    @cached_property
    def _excerpts(self) -> list[Tensor]:
        share = min(1, max(LEAST_SHARE, (FEW_CHANNELS / self.recording.channels) ** 2))
        lengths = [round(share * seconds) for seconds in (SURVEY_SECONDS, REHEARSAL_SECONDS)]
        excerpts = self.recording.excerpts(lengths, self.rate)
        return [unit_level(excerpt)[0].to(self.device, self.dtype) for excerpt in excerpts]
