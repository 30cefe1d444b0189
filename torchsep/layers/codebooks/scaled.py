"""Decoding codebooks whose states have a free gain in every frame: GSMM and AR (Rapaport 2011, 2.4, 2.5 and 3)."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.codebooks import lpc
from torchsep.kernels.codebooks.factorial import marginal
from torchsep.kernels.codebooks.joint_gains import Repulsion, ScaledStates, Search, grid_size
from torchsep.kernels.planes import add_up
from torchsep.kernels.spectral import markov
from torchsep.layers.codebooks.band import Band, wiener_masks
from torchsep.layers.codebooks.decoder import Decoding, WeightedDecoder
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.codebooks.decoupled import decode_decoupled
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option


@dataclass(frozen=True)
class ScaledLayer(WeightedDecoder):
    """Decodes codebooks whose states have a free gain in every frame: GSMM and AR (Rapaport 2011, chapters 2 and 3).

    `map` is eqs. 2.10 and 2.18, `mmse` eqs. 2.11 and 2.22, and `parameters` the mean AR model of eq. 2.21.
    """

    kind = "scaled"

    estimator: Literal["mmse", "map", "parameters"] = option(
        "mmse", "The mean over states (mmse), the likeliest (map), or the mean AR model (parameters)"
    )
    temperature: float = option(1.0, "Divides the log-likelihoods", low=1, high=MOST_VALUE)
    distance: Literal["none", "l2", "is"] = option("none", "The distant-PSD prior of section 3.3: none, l2 or is")
    gamma: float = option(1e-6, "Its weight; neutral at 0", low=0, high=1)
    leading: int = count_option(6, "How many joint states have their gains refined by eq. 3.8")
    iterations: int = count_option(8, "Steps of that", low=0)
    exact_states: int = option(
        65_536, "Beyond the work of this many pairs of states, sources are decoded in turn", low=0, high=2**20
    )
    sweeps: int = count_option(15, "Turns for each source then")

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("ar",) if self.estimator == "parameters" else ("gsmm", "ar", "gmm")

    @property
    def steps(self) -> int:
        return 1

    def check(self, sources: int) -> None:
        if self.distance != "none" and sources != 2:
            raise ConfigError(f"the distant-PSD prior is defined for 2 sources, not {sources}; use method=gsmm-map")

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> Decoding:
        power = band.floored(books)
        work = math.prod(book.weights.shape[-1] for book in books) * grid_size(len(books))
        search = self._jointly if work <= self.exact_states * grid_size(2) else self._decoupled
        masks, score = search(power, books, self.bin_weights(power, books))
        fitting.tick()
        return Decoding(masks, score.unsqueeze(-1), tuple(band.for_each_item(book.model) for book in books))

    def _jointly(self, power: Tensor, books: list[Codebook], bin_weights: Tensor | None) -> tuple[Tensor, Tensor]:
        repulsion = None if self.distance == "none" else Repulsion(self.distance, self.gamma)
        states = ScaledStates([book.weights for book in books], [book.spectra for book in books], repulsion)
        masks, scores = [], []
        for found in states.search(power, bin_weights, self.leading, self.iterations):
            log_joint = (found.scores / self.temperature).add_(states.log_prior)
            leading = log_joint.gather(-1, found.leaders)
            posterior, score = markov.normalised(log_joint)
            scores.append(score.sum(-1) * self.temperature)
            if self.estimator == "parameters":
                masks.append(self._mean_models(states, found, posterior, books))
            elif self.estimator == "map":
                best = torch.zeros_like(leading).scatter_(-1, leading.argmax(-1, keepdim=True), 1)
                masks.append(states.leaders_masks(found, best))
            elif self.temperature == 1:  # hundreds of bins leave the other states no probability
                masks.append(states.leaders_masks(found, leading.softmax(-1)))
            else:
                masks.append(states.masks(found, posterior))
        return torch.cat(masks, -2), add_up(scores)

    def _mean_models(self, states: ScaledStates, found: Search, posterior: Tensor, books: list[Codebook]) -> Tensor:
        variances = []
        for source, (book, levels) in enumerate(zip(books, states.all_gains(found), strict=True)):
            state_posterior, weighted = (
                marginal(table.mT, states.sizes, source) for table in (posterior, posterior * levels)
            )
            variances.append(_mean_model(book, state_posterior, weighted / book.spectra.mean(-1, keepdim=True)))
        return wiener_masks(torch.stack(variances, -3))

    def _decoupled(self, power: Tensor, books: list[Codebook], bin_weights: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.distance != "none":
            raise ConfigError("the distant-PSD prior needs every pair of states; raise scaled.exact_states")
        beliefs, score = decode_decoupled(
            power,
            [book.gmm for book in books],
            scaled=True,
            sweeps=self.sweeps,
            temperature=self.temperature,
            bin_weights=bin_weights,
        )
        variances = [
            _mean_model(book, belief.responsibilities, belief.responsibilities * belief.gains)
            if self.estimator == "parameters"
            else belief.variances(book.spectra, hard=self.estimator == "map")
            for belief, book in zip(beliefs, books, strict=True)
        ]
        return wiener_masks(torch.stack(variances, -3)), score


def _mean_model(book: Codebook, posterior: Tensor, excitations: Tensor) -> Tensor:
    """Eq. 2.21 as variances (..., frame, freq), from posteriors (..., state, frame) and their excitation variances."""
    assert book.lsf is not None
    shapes = lpc.lsf_spectrum(posterior.mT @ book.lsf, book.stft.bins)[..., : book.spectra.shape[-1]]
    return shapes * excitations.sum(-2).unsqueeze(-1)
