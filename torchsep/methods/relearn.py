"""Replacing the codebook that suits the recording least. This goes beyond the papers."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsep.fitting import Fitting
from torchsep.kernels import dictionary
from torchsep.kernels.nmf import MIN_FACTOR
from torchsep.methods.band import SHARPNESS, Band, pick_codebooks, wiener_masks
from torchsep.methods.decoder import BySound
from torchsep.methods.layer import Histories
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spectral.nmf import by_source, encode, learn_bases, side_by_side, sparsity_for

ENCODING_ITERATIONS = 10


@dataclass(frozen=True)
class Relearn(BySound):
    """Learns a few bases from each source's estimate, and separates again with one source's in place of its codebook.

    That source is the one whose own bases beat its codebook by the most: an instrument that repeats itself, or one
    unlike its training audio. Speech seldom is. The new stems get the weight `share`, and the current ones the rest.
    """

    kind = "relearn"
    opens = False

    rank: int = option(16, low=1, high=1024)
    iterations: int = option(20, low=1)
    share: float = option(0.5, low=0, high=1)

    @property
    def steps(self) -> int:
        return 1

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Histories]:
        band = Band.of(mixture, pick_codebooks(mixture.models, ("nmf",), 0, self.kind))
        current, batch = mixture.images(estimate), band.power.shape[:-2]
        heard, sparsity = band.power_of(current).sqrt_(), sparsity_for(band.power)
        own = learn_bases(heard, self.rank, self.iterations, sparsity, fitting).unbind(-4)
        trained = [dictionary.unit_norm(book.bases("magnitude")) for book in band.books]
        # A source without a model has only its own bases, and is the one to be relearned.
        usual = [*trained, own[-1]][: mixture.sources]
        starts, gaps = [], []
        for source, target in enumerate(heard.unbind(-3)):
            starts.append([encode(target, bases[source], ENCODING_ITERATIONS, sparsity) for bases in (own, usual)])
            own_misfit, usual_misfit = map(partial(_misfit, target), (own[source], usual[source]), starts[-1])
            gaps.append(own_misfit / usual_misfit * (source < len(trained)))
        chosen = torch.stack(gaps, -1).argmin(-1)[..., None, None]
        # The dictionary holds both sets for every source, so that each item of a batch can use its own choice.
        bases = [side_by_side(pair, batch) for pair in zip(own, usual, strict=True)]
        start = [torch.cat([new * (chosen == n), old * (chosen != n)], -1) for n, (new, old) in enumerate(starts)]
        activations, together, target = torch.cat(start, -1), side_by_side(bases, batch), band.power.sqrt()
        used = activations > 0
        for _ in range(self.iterations):
            activations = dictionary.activation_step(target, activations, together, "kl", sparsity=sparsity).mul_(used)
        parts = by_source(activations, together, [part.shape[-3] for part in bases])
        fitting.tick()
        return current.lerp_(band.images(wiener_masks(parts, SHARPNESS)), self.share), {}


def _misfit(target: Tensor, bases: Tensor, activations: Tensor) -> Tensor:
    """The KL divergence (...), once the level that sparsity takes away is given back."""
    model = dictionary.reconstruct(activations, bases)
    model *= target.sum((-2, -1), keepdim=True).clamp_min(MIN_FACTOR) / model.sum((-2, -1), keepdim=True)
    return dictionary.divergence(target, model, "kl").sum((-2, -1)) + MIN_FACTOR
