"""Models of a whole mixture: where its sources are, and their variances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchsep.models.base import Fitted
from torchsep.models.checks import Array
from torchsep.models.spatial.base import Posterior, Spatial


@dataclass(frozen=True, eq=False, repr=False)
class MixtureModel(Fitted, ABC):
    """`spectrum` is an STFT (..., channel, frame, freq) with the model's frames.

    Attributes:
        spatial: A `RankOne`, a `FullRank` or a `Demixed`.
    """

    spatial: Spatial

    @abstractmethod
    def variances(self) -> Tensor:
        """(..., source, frame, freq)"""

    def log_likelihood(self, spectrum: Array, noise: Array | None = None) -> Tensor:
        """Of the mixture."""
        return self.spatial.log_likelihood(spectrum, self.variances(), noise)

    def posteriors(self, spectrum: Array, noise: Array | None = None) -> Posterior:
        """The Wiener estimate of each source's image, and the variance of its error."""
        return self.spatial.posteriors(spectrum, self.variances(), noise)

    def sample(self, seed: int = 0) -> Tensor:
        """Random images (..., source, channel, frame, freq), whose sum over sources is a mixture."""
        return self.spatial.sample(self.variances(), seed)
