"""Finding where the sources are, once for the whole recording, so that each keeps its stem from block to block."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsep.pipeline.recording import Recording, unit_level
from torchsep.spatial.panning import Votes, all_votes, gains_from
from torchsep.spatial.survey import Scene, survey

# The seconds in which sources are counted and pans found, and those on which a stack learns a room.
SURVEY_SECONDS, REHEARSAL_SECONDS = 120, 45
# Covariances grow as the square of the channels, so an array of more gets shorter excerpts, down to this share.
FEW_CHANNELS, LEAST_SHARE = 4, 0.25


@dataclass(frozen=True)
class Look:
    """Excerpts at the modelled `rate`, and what they show. Each is worked out when it is first needed."""

    recording: Recording
    rate: float
    device: torch.device
    dtype: torch.dtype

    def scene(self) -> Scene:
        return survey(self._excerpts[0], self.rate, lambda: self._votes)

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
