"""Decoding GMM codebooks (Rapaport 2011, section 2.4), with the adaptation of Ozerov 2007, section IV-D."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.codebooks.factorial import JointStates, Statistics
from torchsep.layers.codebooks.band import Band, wiener_masks
from torchsep.layers.codebooks.decoder import Decoder, Decoding, check_transitions
from torchsep.models.codebooks.adapted import Adapted
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.codebooks.decoupled import StatePosterior, decode_decoupled
from torchsep.models.gmm import GMM
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option


@dataclass(frozen=True)
class FactorialLayer(Decoder):
    """Decodes GMM codebooks over their joint states, or a source at a time (Rapaport 2011, eqs. 2.6 and 2.7).

    Each of `rounds` EM iterations first fits a filter and a gain per state to the recording, for the sources that
    `filters` and `gains` name.
    """

    kind = "factorial"

    estimator: Literal["mmse", "map"] = option("mmse", "The mean over states (mmse), or the likeliest state (map)")
    temperature: float = option(1.0, "Divides the log-likelihoods", low=1, high=MOST_VALUE)
    hmm: bool = option(False, "Use the trained transitions")
    rounds: int = count_option(0, "Steps of EM that adapt the models to the recording", low=0)
    filters: bool | tuple[bool, ...] = option(
        True, "Adapt a filter; a list such as [true, false] sets it for each source"
    )
    gains: bool | tuple[bool, ...] = option(True, "Adapt a gain per state; or a list, as for filters")
    exact_states: int = option(65_536, "Beyond this many joint states, sources are decoded in turn", low=0, high=2**20)
    sweeps: int = count_option(10, "Turns for each source then")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_transitions(self.hmm, self.overlap)

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("gmm",)

    @property
    def steps(self) -> int:
        return self.rounds + 1

    def check(self, sources: int) -> None:
        for name, chosen in (("filters", self.filters), ("gains", self.gains)):
            if isinstance(chosen, tuple) and len(chosen) != sources:
                raise ConfigError(f"{self.kind}.{name} lists {len(chosen)} values for {sources} sources; give one each")

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> Decoding:
        power, history = band.floored(books), []
        chains = [book.transitions for book in books if book.transitions is not None] if self.hmm else None
        filters, gains = (x if isinstance(x, tuple) else [x] * len(books) for x in (self.filters, self.gains))
        models = [Adapted.start(book.gmm) for book in books]
        for _ in range(self.rounds):
            seen, score = self._statistics(power, [model.gmm for model in models], chains)
            models = [Adapted.step(*arguments) for arguments in zip(models, seen, filters, gains, strict=True)]
            history.append(score)
            fitting.tick()
        masks, score = self._masks(power, [model.gmm for model in models], chains)
        fitting.tick()
        return Decoding(
            masks, torch.stack([*history, score], -1), tuple(band.for_each_item(book.gmm) for book in models)
        )

    def _statistics(
        self, power: Tensor, models: Sequence[GMM], chains: list[Tensor] | None
    ) -> tuple[list[Statistics], Tensor]:
        if joint := self._joint(models, chains):
            return joint.statistics(power)
        beliefs, score = self._decoupled(power, models, chains)
        return [belief.seen for belief in beliefs], score

    def _masks(self, power: Tensor, models: Sequence[GMM], chains: list[Tensor] | None) -> tuple[Tensor, Tensor]:
        hard = self.estimator == "map"
        if joint := self._joint(models, chains):
            return joint.masks(power, hard)
        beliefs, score = self._decoupled(power, models, chains)
        variances = [belief.variances(model.spectra, hard) for belief, model in zip(beliefs, models, strict=True)]
        return wiener_masks(torch.stack(variances, -3)), score

    def _joint(self, models: Sequence[GMM], chains: list[Tensor] | None) -> JointStates | None:
        if math.prod(model.weights.shape[-1] for model in models) > self.exact_states:
            return None
        return JointStates([m.weights for m in models], [m.spectra for m in models], self.temperature, chains)

    def _decoupled(
        self, power: Tensor, models: Sequence[GMM], chains: list[Tensor] | None
    ) -> tuple[list[StatePosterior], Tensor]:
        return decode_decoupled(
            power, models, scaled=False, sweeps=self.sweeps, temperature=self.temperature, transitions=chains
        )
