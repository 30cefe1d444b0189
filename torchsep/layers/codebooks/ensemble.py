"""Averaging what several layers hear. This goes beyond the papers."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.layers.base import Learned, check_members
from torchsep.layers.codebooks.decoder import SingleChannel
from torchsep.layers.mixture import Mixture
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option


@dataclass(frozen=True)
class EnsembleLayer(SingleChannel):
    """The mean of its members' stems, with `shares` for weights. Every member starts from the current estimate."""

    kind = "ensemble"

    members: tuple[SingleChannel, ...] = option((), "Layers whose stems are averaged")
    shares: tuple[float, ...] | None = option(None, "Their weights; null is equal ones", low=1e-3)

    def __post_init__(self) -> None:
        check_members(self.members, SingleChannel, "cannot be a member", ", or use a fusion")
        super().__post_init__()
        if self.shares and len(self.shares) != len(self.members):
            raise ConfigError(f"shares lists {len(self.shares)} values for {len(self.members)} members; give one each")

    @property
    def steps(self) -> int:
        return sum(member.steps for member in self.members)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        shares = self.shares or [1.0] * len(self.members)
        total, learned = None, Learned()
        for index, member in enumerate(self.members):
            images, own = member.separate(mixture, estimate, fitting)
            images *= shares[index] / sum(shares)
            total, learned = (
                images if total is None else total.add_(images),
                learned | own.under(f"{index}.{member.kind}"),
            )
        assert total is not None
        return total, learned
