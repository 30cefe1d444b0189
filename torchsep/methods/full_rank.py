"""Full-rank spatial covariances with NMF variances (Arberet et al. 2010), which Arberet 2012 proposes in section 7."""

from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from torchsep.fitting import Fitting
from torchsep.kernels import full_rank, nmf
from torchsep.kernels.planes import add_up
from torchsep.methods.layer import Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.methods.mnmf import Mnmf
from torchsep.options import option
from torchsep.spatial.models import FullRank
from torchsep.spectral.nmf import Nmf


@dataclass(frozen=True)
class FullRankNmf(Mnmf):
    """Multichannel NMF that also learns each source's spatial covariance, starting from the current images.

    The layers after it keep those covariances in place of mixing vectors.
    """

    kind = "full-rank"
    locates = True

    rank: int = option(24, low=1, high=1024)
    iterations: int = option(20, low=1)
    start: Literal["power", "magnitude"] = "magnitude"
    start_iterations: int = option(15, low=1)
    emphasis: float = option(0.2, low=0, high=1)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if (held := fitting.held.get((self, mixture.stft))) is not None:
            placed = mixture.placed(FullRank(held))
            return replace(super().apply(placed, estimate, fitting), mixture=placed)
        observed = [
            (frames, full_rank.observe(mixture.spectrum[..., None, :, frames, :]), weights)
            for frames, weights in self.blocks(mixture)
        ]

        def step(state: tuple[Nmf, Tensor]) -> tuple[tuple[Nmf, Tensor], Tensor]:
            model, shapes = state
            blocks = [(frames, full_rank.FullRankFilter(seen, shapes), weights) for frames, seen, weights in observed]
            activations, bases, log_likelihood = nmf.multichannel_step(blocks, model.activations, model.bases)
            sums = [
                wiener.statistics(nmf.product(activations[..., frames, :], bases), weights)
                for frames, wiener, weights in blocks
            ]
            shapes, scale = full_rank.update_shapes(shapes, *map(add_up, zip(*sums, strict=True)))
            return (Nmf(*nmf.normalise(activations, bases * scale)), shapes), log_likelihood

        start = self.first_model(estimate, fitting), FullRank.of_images(estimate.spectra()).shapes
        (model, shapes), history = fitting.iterate(step, start, self.iterations)
        fitting.found[self, mixture.stft] = shapes
        placed = mixture.placed(FullRank(shapes))
        return Outcome(placed.posterior(model.decode()), {"": history / mixture.points}, placed)
