"""Roweis's factorial HMM (Rapaport 2011, section 2.2)."""

import math
from dataclasses import dataclass
from typing import Literal, cast

from torch import Tensor

from torchsep.kernels.codebooks import log_max
from torchsep.kernels.planes import FLOOR
from torchsep.layers.codebooks.band import Band, pick_codebooks
from torchsep.layers.codebooks.decoder import Decoder, Decoding, check_transitions
from torchsep.layers.mixture import Mixture
from torchsep.models.codebooks.codebook import Codebook
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, option

QUICK_JOINT_STATES, MOST_JOINT_STATES = 2**13, 2**18


@dataclass(frozen=True)
class MaxHmmLayer(Decoder):
    """Decodes HMMs of log spectra, in which the louder source takes each point (Rapaport 2011, section 2.2)."""

    kind = "max-hmm"
    learns_rest = False

    estimator: Literal["map", "mmse"] = option(
        "map", "Binary masks of the likeliest states (map), or their mean over states (mmse)"
    )
    temperature: float = option(1.0, "Divides the log-likelihoods", low=1, high=MOST_VALUE)
    hmm: bool = option(True, "Use the trained transitions")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_transitions(self.hmm, self.overlap)

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("log-gmm",)

    def suits(self, mixture: Mixture) -> bool:
        if not super().suits(mixture):
            return False
        books = pick_codebooks(mixture.models, self.accepts, self.codebook, self.kind)
        return math.prod(len(book.weights) for book in books) <= QUICK_JOINT_STATES

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> Decoding:
        if (count := math.prod(len(book.weights) for book in books)) > MOST_JOINT_STATES:
            raise ConfigError(
                f"{self.kind} would have {count} joint states, and the limit is {MOST_JOINT_STATES}; "
                "train with a smaller model.states"
            )
        masks, score = log_max.masks(
            (band.power + max(FLOOR, *(book.floor for book in books))).log(),
            [book.weights for book in books],
            [book.spectra.log() for book in books],
            [cast(Tensor, book.log_variances) for book in books],
            [cast(Tensor, book.transitions) for book in books] if self.hmm else None,
            self.temperature,
            self.estimator == "map",
        )
        return Decoding(masks, score.unsqueeze(-1), tuple(band.for_each_item(book.gmm) for book in books))
