"""Replacing the codebook that suits the recording least. This goes beyond the papers."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.spectral.nmf import MIN_FACTOR
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import SHARPNESS, Band, pick_codebooks, wiener_masks
from torchsep.layers.codebooks.decoder import SingleChannel
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.dictionary import Dictionary, by_source, concatenate_bases, encode, learn_bases, sparsity_for
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option

ENCODING_ITERATIONS = 10


@dataclass(frozen=True)
class RelearnLayer(SingleChannel):
    """Learns a few bases from each source's estimate, and separates again with one source's in place of its codebook.

    That source is the one whose own bases beat its codebook by the most: an instrument that repeats itself, or one
    unlike its training audio. Speech seldom is. The new stems get the weight `share`, and the current ones the rest.
    """

    kind = "relearn"
    needs = Needs(models=True, stft=False)

    rank: int = option(16, "Bases that are learned from each source", low=1, high=1024)
    iterations: int = count_option(20, "Updates in learning them, and in separating again")
    share: float = option(0.5, "The weight of the new stems against the current ones", low=0, high=1)

    @property
    def steps(self) -> int:
        return 1

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        band = Band.of(mixture, pick_codebooks(mixture.models, ("nmf",), 0, self.kind))
        current, batch = mixture.images(estimate), band.power.shape[:-2]
        heard, sparsity = band.power_of(current).sqrt_(), sparsity_for(band.power)
        relearned = learn_bases(heard, self.rank, self.iterations, sparsity, fitting).unbind(-4)
        trained = [dictionary.unit_norm(book.bases("magnitude")) for book in band.books]
        # A source without a model has only its own bases, and is the one to be relearned.
        usual = [*trained, relearned[-1]][: mixture.sources]
        starts, gaps = [], []
        for source, target in enumerate(heard.unbind(-3)):
            starts.append(
                [encode(target, bases[source], ENCODING_ITERATIONS, sparsity) for bases in (relearned, usual)]
            )
            new_misfit, usual_misfit = map(partial(_misfit, target), (relearned[source], usual[source]), starts[-1])
            gaps.append(new_misfit / usual_misfit * (source < len(trained)))
        chosen = torch.stack(gaps, -1).argmin(-1)[..., None, None]
        # The dictionary holds both sets for every source, so that each item of a batch can use its own choice.
        bases = [concatenate_bases(pair, batch) for pair in zip(relearned, usual, strict=True)]
        start = [torch.cat([new * (chosen == n), old * (chosen != n)], -1) for n, (new, old) in enumerate(starts)]
        activations, together, target = torch.cat(start, -1), concatenate_bases(bases, batch), band.power.sqrt()
        used = activations > 0
        for _ in range(self.iterations):
            activations = dictionary.activation_step(target, activations, together, "kl", sparsity=sparsity).mul_(used)
        parts = by_source(activations, together, [part.shape[-3] for part in bases])
        fitting.tick()
        return current.lerp_(band.images(wiener_masks(parts, SHARPNESS)), self.share), Learned.of(
            None, tuple(Dictionary(bases, "kl", sparsity) for bases in relearned)
        )


def _misfit(target: Tensor, bases: Tensor, activations: Tensor) -> Tensor:
    """The KL divergence (...), once the level that sparsity takes away is given back."""
    model = dictionary.reconstruct(activations, bases)
    model *= target.sum((-2, -1), keepdim=True).clamp_min(MIN_FACTOR) / model.sum((-2, -1), keepdim=True)
    return dictionary.divergence(target, model, "kl").sum((-2, -1)) + MIN_FACTOR
