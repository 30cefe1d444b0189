"""Decoding GMM codebooks (Rapaport 2011, section 2.4), with the adaptation of Ozerov 2007, section IV-D."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels.factorial import JointStates, Statistics
from torchsep.methods.band import Band, wiener_masks
from torchsep.methods.decoder import Decoder
from torchsep.options import option
from torchsep.spectral.adapted import Adapted
from torchsep.spectral.codebook import Codebook
from torchsep.spectral.gmm import Gmm
from torchsep.spectral.in_turns import Belief, decode_in_turns


@dataclass(frozen=True)
class Factorial(Decoder):
    """Eq. 2.6 or 2.7, over all joint states if there are at most `exact_states`, or else a source at a time.

    Each of `rounds` EM iterations first fits a filter and a gain per state to the recording, for the sources that
    `filters` and `gains` name.
    """

    kind = "factorial"

    estimator: Literal["mmse", "map"] = "mmse"
    temperature: float = option(1.0, low=1)
    hmm: bool = False
    rounds: int = option(0, low=0)
    filters: bool | tuple[bool, ...] = True
    gains: bool | tuple[bool, ...] = True
    exact_states: int = option(65_536, low=0, high=2**20)
    sweeps: int = option(10, low=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hmm and self.overlap is not None:
            raise ConfigError("transitions hold for the models' own hop; set overlap=null or hmm=false")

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

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> tuple[Tensor, Tensor]:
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
        return masks, torch.stack([*history, score], -1)

    def _statistics(
        self, power: Tensor, models: Sequence[Gmm], chains: list[Tensor] | None
    ) -> tuple[list[Statistics], Tensor]:
        if joint := self._joint(models, chains):
            return joint.statistics(power)
        beliefs, score = self._in_turns(power, models, chains)
        return [belief.seen for belief in beliefs], score

    def _masks(self, power: Tensor, models: Sequence[Gmm], chains: list[Tensor] | None) -> tuple[Tensor, Tensor]:
        hard = self.estimator == "map"
        if joint := self._joint(models, chains):
            return joint.masks(power, hard)
        beliefs, score = self._in_turns(power, models, chains)
        variances = [belief.variances(model.spectra, hard) for belief, model in zip(beliefs, models, strict=True)]
        return wiener_masks(torch.stack(variances, -3)), score

    def _joint(self, models: Sequence[Gmm], chains: list[Tensor] | None) -> JointStates | None:
        if math.prod(model.weights.shape[-1] for model in models) > self.exact_states:
            return None
        return JointStates([m.weights for m in models], [m.spectra for m in models], self.temperature, chains)

    def _in_turns(
        self, power: Tensor, models: Sequence[Gmm], chains: list[Tensor] | None
    ) -> tuple[list[Belief], Tensor]:
        return decode_in_turns(
            power, models, scaled=False, sweeps=self.sweeps, temperature=self.temperature, transitions=chains
        )
