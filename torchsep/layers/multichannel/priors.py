"""Trained models as the sources' priors in a stack that separates by position."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial.assignment import best_assignment, reorder
from torchsep.kernels.spectral.noisy import NoisyPower, standardise
from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.codebooks.band import pick_codebooks
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.codebooks.decoupled import infer_states, matching_gains
from torchsep.models.dictionary import encode
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_STEPS, count_option, option

# Models are compared above this floor, so that a codec's low-pass does not decide the match.
SCORING_FLOOR = 0.01


@dataclass(frozen=True)
class PriorsLayer(Layer):
    """Decodes each source's noisy estimate with its codebook held fixed, and filters the mixture anew.

    The new variances are the codebooks' to the power `trust`, times the current ones to the power 1 - `trust`. Sources
    that were found blindly are first matched to the models that explain them best.
    """

    kind = "priors"
    needs = Needs(positions="given", models=True, excerpts=True)

    codebook: int = option(0, "Which of a model's suitable codebooks; -1 is the last", low=-1, high=MOST_STEPS)
    iterations: int = count_option(15, "Updates of the gains or activations")
    trust: float = option(
        0.3, "The models' share of the log variances; the rest is the current estimate's", low=0, high=1
    )

    @property
    def steps(self) -> int:
        return 1

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if len(mixture.models) != mixture.sources:
            raise ConfigError(f"the priors layer needs a model for each of the {mixture.sources} sources")
        books = pick_codebooks(mixture.models, ("gsmm", "nmf", "gmm", "ar"), self.codebook, self.kind)
        view = mixture.under(books[0].stft.stretched(mixture.sample_rate / mixture.models[0].sample_rate))
        current = view.adopt(mixture.images(estimate))
        bins = min(view.stft.bins, books[0].stft.bins)
        books = [book.for_band(bins, mixture.waveform) for book in books]
        standard = standardise(current.power[..., :bins], current.variance[..., :bins])
        data, level, prior = standard.data, standard.level, current.prior
        order = None
        if not mixture.ordered:
            if (order := mixture.held.get(self)) is None:
                scores = torch.stack([self._fit(data, book)[1] for book in books], -2)
                order = best_assignment(scores)
            data, level, prior = (
                NoisyPower(*(reorder(x, order) for x in data)),
                reorder(level, order),
                reorder(prior, order),
            )
            view, mixture = view.reordered(order), mixture.reordered(order)
        fits = [self._fit(NoisyPower(*(x[..., n, :, :] for x in data)), book) for n, book in enumerate(books)]
        decoded = torch.stack([variances for variances, _ in fits], -3) * level
        blended = decoded.pow(self.trust) * (prior[..., :bins] + FLOOR).pow(1 - self.trust)
        images = view.images(view.posterior(torch.cat([blended, prior[..., bins:]], -1)))
        fitting.tick()
        score = torch.stack([score for _, score in fits], -1).mean(-1, keepdim=True)
        learned = Learned({"": score}, positions={} if order is None else {self: order})
        return Outcome(mixture.adopt(images), learned, mixture, order)

    def _fit(self, data: NoisyPower, book: Codebook) -> tuple[Tensor, Tensor]:
        """The codebook's variances (..., frame, freq) for data of unit power, and their log-likelihood per point."""
        floor = max(book.floor, FLOOR)
        power = data.power + floor
        if book.kind == "nmf":
            bases = dictionary.unit_norm(book.bases("power"))
            variances = dictionary.reconstruct(encode(power, bases, self.iterations), bases)
        else:
            gains = matching_gains(power, book.spectra)
            for _ in range(self.iterations):
                belief = infer_states(NoisyPower(power, data.noise), book.gmm, gains, scaled=True)
                gains = belief.gains
            variances = belief.variances(book.spectra)
        total = variances + data.noise + max(0, SCORING_FLOOR - floor)
        return variances, -((data.power + SCORING_FLOOR) / total + (total * math.pi).log()).mean((-2, -1))
