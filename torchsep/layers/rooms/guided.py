"""Separating a conversation under its turns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, sounding
from torchsep.kernels.spatial import ild_ipd
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_scatter
from torchsep.models.spatial.guided import Guide, fit_guided
from torchsep.models.spatial.ild_ipd import Bins, IldIpd
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class GuidedLayer(Layer):
    """El Chami's EM on level and phase differences, in which each talker is expected during their turns.

    The turns are the caller's spans, or else they are found in the whole recording. They may be rough: a talker who
    is heard outside them keeps that sound too.
    """

    kind = "guided"
    needs = Needs(estimate=False, positions="found", excerpts=True, turns=True)

    iterations: int = count_option(3, "Steps under the given turns, and again under those that were heard")
    components: int = option(4, "An array's strongest components that are clustered", low=2, high=8)
    emphasis: float = option(0.2, "Each point weighs its energy to this power", low=0, high=1)

    @property
    def steps(self) -> int:
        return 2 * self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        thinning = slice(None, None, max(1, mixture.stft.length // (2 * mixture.stft.hop)))
        bins = Bins(mixture.spectrum, mixture.sample_rate, sounding(mixture.energy), thinning)
        bins = bins.against_noise(self.components, self.components)
        if (held := mixture.held.get(self)) is not None:
            bins, held = replace(bins, basis=mixture.held.get((self, "basis"))), held.movedim(-1, -3).unsqueeze(-3)
        assert bins.noise is not None
        clear = mixture.energy / (mixture.energy + mixture.spectrum.shape[-3] * bins.noise + FLOOR)
        turns = torch.stack([mixture.activity[name] > 0 for name in mixture.names], -2).to(clear.dtype)
        frame_rate = mixture.sample_rate / mixture.stft.hop
        guide = Guide(mixture.per_frame(turns), clear.mT.unsqueeze(-2), frame_rate, bins.reach, held)
        cues = ild_ipd.make_cues(bins.components, self.emphasis)
        shapes, posteriors = fit_guided(cues, guide, self.iterations, fitting)

        # The talkers share the noise's points, until a later layer sets the noise apart.
        talkers, theirs = ild_ipd.Clusters(shapes[..., :-1, :], shapes[..., :-1, 0]), posteriors[..., 0, :-1, :]
        scatter = bins.channel_shapes(talkers, theirs, thinning).movedim(-3, -1)
        masks = ((theirs + FLOOR) / (theirs + FLOOR).sum(-2, keepdim=True)).movedim(-3, -1).contiguous()
        positions: dict[Hashable, Tensor] = {self: shapes.squeeze(-3).movedim(-3, -1)}
        positions |= {} if bins.basis is None else {(self, "basis"): bins.basis}
        learned = Learned(models={"": IldIpd.of(scatter, masks)}, positions=positions)
        return Outcome(mixture.masked(masks), learned, mixture.placed(of_scatter(scatter)))
