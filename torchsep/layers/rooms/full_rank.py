"""Full-rank spatial covariances with NMF variances (Arberet et al. 2010), which Arberet 2012 proposes in section 7."""

from dataclasses import dataclass, replace
from typing import Literal

from torchsep.layers.base import Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.multichannel.mnmf import MnmfLayer
from torchsep.layers.needs import Needs
from torchsep.models.mnmf import fit_full_rank_nmf
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import FullRank, of_images
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class FullRankLayer(MnmfLayer):
    """Multichannel NMF that also learns each source's spatial covariance, starting from the current images.

    The layers after it keep those covariances in place of mixing vectors.
    """

    kind = "full-rank"
    needs = Needs(positions="given", excerpts=True)

    rank: int = option(24, low=1, high=1024)
    iterations: int = count_option(20)
    start: Literal["power", "magnitude"] = "magnitude"
    start_iterations: int = count_option(15)
    emphasis: float = option(0.2, low=0, high=1)
    follow: bool = option(True, "Each block of a long recording refits the covariances, for sources that move")

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if (held := mixture.held.get((self, mixture.stft))) is not None and not self.follow:
            placed = mixture.placed(FullRank(held))
            return replace(super().apply(placed, estimate, fitting), mixture=placed)
        start = self.first_model(
            of_images(estimate.spectra()) if held is None else FullRank(held), estimate, fitting, mixture.has("noise")
        )
        model = fit_full_rank_nmf(
            mixture.spectrum, start, self.iterations, fitting, self.emphasis, steady=mixture.has("noise")
        )
        placed, positions = (
            mixture.placed(model.spatial),
            Learned(positions={(self, mixture.stft): model.spatial.covariances()}),
        )
        return Outcome(placed.posterior(model.variances()), Learned.of(model.history, model) | positions, placed)
