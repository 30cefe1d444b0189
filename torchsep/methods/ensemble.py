"""Averaging what several layers hear. This goes beyond the papers."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels.planes import add_up
from torchsep.methods.decoder import BySound
from torchsep.methods.layer import LAYERS, Histories, labelled
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option


@dataclass(frozen=True)
class Ensemble(BySound):
    """The mean of its members' stems, with `shares` for weights. Every member starts from the current estimate."""

    kind = "ensemble"
    nested = ("members",)

    members: tuple[BySound, ...] = ()
    shares: tuple[float, ...] | None = option(None, low=1e-3)

    def __post_init__(self) -> None:
        for member in self.members:
            if not isinstance(member, BySound):
                kinds = ", ".join(kind for kind, layer in LAYERS.items() if issubclass(layer, BySound))
                raise ConfigError(f"{member.kind} cannot be a member; choose from {kinds}, or use a fusion")
        super().__post_init__()
        if self.shares and len(self.shares) != len(self.members):
            raise ConfigError(f"shares lists {len(self.shares)} values for {len(self.members)} members; give one each")

    @property
    def steps(self) -> int:
        return sum(member.steps for member in self.members)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Histories]:
        shares = self.shares or [1.0] * len(self.members)
        histories: Histories = {}

        def part(index: int, member: BySound) -> Tensor:
            images, own = member.separate(mixture, estimate, fitting)
            histories.update(labelled(f"{index}.{member.kind}", own))
            return images.mul_(shares[index] / sum(shares))

        return add_up(part(*pair) for pair in enumerate(self.members)), histories
