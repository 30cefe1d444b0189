"""Add a source model, and compare it with others in a stack."""

from dataclasses import dataclass

from sounds import GAINS, RATE, panned

import torchsep
from torchsep import layers, metrics, models


@dataclass(frozen=True)
class MagnitudeNmf(layers.Decoupled):
    """Each source's magnitudes have low rank."""

    kind = "magnitude-nmf"
    rank: int = layers.option(6, "Components for each source", low=1)

    def fit(self, observed, noise, fitting):
        magnitudes = (observed + noise).sqrt()  # (..., source, frame, freq)
        model = models.Dictionary.fit(magnitudes, self.rank, iterations=self.iterations)
        return model.reconstruct(model.encode(magnitudes)).square(), model


images = panned()
for method in ("lgm", "lgm-gsmm", "lgm-magnitude-nmf", [layers.LgmLayer(), MagnitudeNmf(rank=12)]):
    result = torchsep.separate(images.sum(0), RATE, method, mixing=GAINS)
    print(f"{result.method}: {metrics.si_sdr(images.flatten(1), result.images.cpu().flatten(1)).mean():.1f} dB")
print(result.models["1.magnitude-nmf"])
