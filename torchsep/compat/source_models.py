"""`torchsep.methods.decoupled.Decoupled` and `torchsep.fitting.Fitting`, with class flags and `fitting.found`."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

from torch import Tensor

from torchsep import layers
from torchsep.layers import Estimate, Learned, Mixture


@dataclass(frozen=True)
class Fitting(layers.Fitting):
    held: Mapping[Hashable, Tensor] = field(default_factory=dict)
    found: dict[Hashable, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Decoupled(layers.Decoupled):
    locates: ClassVar[bool] = False
    opens: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "needs" not in vars(cls):
            cls.needs = replace(cls.needs, excerpts=cls.locates, estimate=not cls.opens)

    def learn(
        self, mixture: Mixture, estimate: Estimate, fitting: layers.Fitting, sources: int | slice
    ) -> tuple[Tensor, Learned]:
        released = Fitting(fitting.generator, fitting.compile, fitting.tick, mixture.held)
        variances, learned = super().learn(mixture, estimate, released, sources)
        return variances, learned | Learned(positions=released.found)
