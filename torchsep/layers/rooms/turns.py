"""Silencing each talker outside their turns, and reporting those. This goes beyond the papers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.activity import TICKS_PER_SECOND
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.speaking import speaking, speech_power, to_speakers
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option


@dataclass(frozen=True)
class TurnsLayer(Layer):
    """Reports when each talker speaks, by the levels of their stems, and silences them at other times.

    What that takes away goes to those who do speak, or to the noise. A talker is never silenced within given spans.
    """

    kind = "turns"
    needs = Needs(activity=True)

    pause_seconds: float = option(0.5, "A shorter pause does not end a turn", low=0, high=10)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        images = mixture.images(estimate)
        powers = speech_power(images, mixture.sample_rate)
        always = torch.ones_like(powers[..., 0, :])

        def rows(of: dict[str, Tensor], otherwise: Tensor) -> Tensor:
            return torch.stack([always * (of[name] > 0) if name in of else otherwise for name in mixture.names], -2)

        log_odds = speaking(powers, rows(dict(mixture.activity), always), round(self.pause_seconds * TICKS_PER_SECOND))
        given = rows({name: mixture.activity[name] for name in mixture.labelled}, 0 * always)
        found = mixture.with_activity(dict(zip(mixture.names, log_odds.unbind(-2), strict=True)))
        silenced = to_speakers(images, given.maximum((log_odds > 0).to(given.dtype)), powers)
        return Outcome(found.adopt(silenced, estimate.prior), mixture=found)
