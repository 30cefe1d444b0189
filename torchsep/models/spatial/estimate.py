"""What a layer knows of the sources."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchsep.compat.fields import renamed
from torchsep.kernels.parallel import lazy


@renamed("vacant", "uninformed")
@dataclass(frozen=True)
class Estimate:
    """Every source's posterior moments (Arberet 2012, eqs. 18 and 19).

    Each is worked out when it is first read, since the next layer seldom needs them all. `Mixture` makes one from
    variances, masks or waveforms.
    """

    find_power: Callable[[], Tensor]
    find_variance: Callable[[], Tensor]
    find_prior: Callable[[], Tensor]
    spectra: Callable[[], Tensor]  # the images (..., source, channel, frame, freq), which sum to the mixture
    waveforms: Tensor | None = None  # the images (..., source, channel, sample), if they came first
    uninformed: bool = False  # whether it is the equal shares that a stack starts from

    @lazy
    def power(self) -> Tensor:
        """Of the posterior mean, summed over channels: (..., source, frame, freq)."""
        return self.find_power()

    @lazy
    def variance(self) -> Tensor:
        """Of its error, in the same shape."""
        return self.find_variance()

    @lazy
    def prior(self) -> Tensor:
        """The model variances that gave them."""
        return self.find_prior()
