"""Averaging what several layers hear. This goes beyond the papers."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.layers.base import Learned, check_members
from torchsep.layers.codebooks.decoder import SingleChannel
from torchsep.layers.mixture import Mixture
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, option


@dataclass(frozen=True)
class EnsembleLayer(SingleChannel):
    """The mean of its members' stems, with `shares` for weights. Every member starts from the current estimate."""

    kind = "ensemble"

    members: tuple[SingleChannel, ...] = option((), "Layers whose stems are averaged")
    shares: tuple[float, ...] | None = option(None, "Their weights; null is equal ones", low=0.001, high=MOST_VALUE)
    optional: tuple[SingleChannel, ...] | None = option(None, "Further members, which run only if the models suit them")
    optional_share: float = option(1.0, "The weight of each of those", low=0.001, high=MOST_VALUE)

    def __post_init__(self) -> None:
        check_members((*self.members, *(self.optional or ())), SingleChannel, "cannot be a member", ", or use a fusion")
        super().__post_init__()
        if self.shares and len(self.shares) != len(self.members):
            raise ConfigError(f"shares lists {len(self.shares)} values for {len(self.members)} members; give one each")

    @property
    def steps(self) -> int:
        return sum(member.steps for member in self.inner())

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        optional = [member for member in self.optional or () if member.suits(mixture)]
        shares = [*(self.shares or [1.0] * len(self.members)), *[self.optional_share] * len(optional)]
        for _ in range(self.steps - sum(member.steps for member in (*self.members, *optional))):
            fitting.tick()
        total, learned = None, Learned()
        for index, member in enumerate((*self.members, *optional)):
            images, of_member = member.separate(mixture, estimate, fitting)
            images *= shares[index] / sum(shares)
            total, learned = (
                images if total is None else total.add_(images),
                learned | of_member.under(f"{index}.{member.kind}"),
            )
        assert total is not None
        return total, learned
