"""The local Gaussian model (Vincent, Arberet and Gribonval 2009; Arberet 2012, section 2.1)."""

import functools
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.spatial.assignment import reorder
from torchsep.kernels.spatial.lgm import lgm_step
from torchsep.models import checks
from torchsep.models.base import fit_context
from torchsep.models.checks import Array
from torchsep.models.multichannel import MixtureModel
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.rank_one import as_spatial
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting


@dataclass(frozen=True, eq=False, repr=False)
class LGM(MixtureModel):
    """A free variance for every source at every point (eq. 3), fitted to the mixture's covariance around it.

    Attributes:
        local_variances: (..., source, frame, freq), in the units of the data.
    """

    local_variances: Tensor

    @classmethod
    def fit(
        cls,
        spectrum: Array,
        mixing: Spatial | Array | None = None,
        *,
        sources: int | None = None,
        neighbourhood: tuple[int, int] | None = None,
        noise: Array | None = None,
        iterations: int = 30,
        init: MixtureModel | None = None,
    ) -> Self:
        """To a mixture (..., channel, frame, freq), given its `mixing`, a count of panned `sources`, or `init`.

        The `neighbourhood` is (frames, bins): by default 3 by 3 for gains, and 10 by 1 otherwise.
        """
        with fit_context(0):
            spectrum = checks.as_multichannel(spectrum)
            model = estimate_lgm(spectrum, mixing, sources, neighbourhood, noise, iterations, init)
            return cls(model.spatial, model.local_variances, history=model.history)

    def variances(self) -> Tensor:
        return self.local_variances

    def reordered(self, order: Tensor) -> Self:
        return replace(self, spatial=self.spatial.reordered(order), local_variances=reorder(self.variances(), order))


def estimate_lgm(
    spectrum: Tensor,
    mixing: Spatial | Array | None,
    sources: int | None,
    neighbourhood: tuple[int, int] | None,
    noise: Array | None,
    iterations: int,
    init: MixtureModel | None = None,
) -> LGM:
    """`fit_lgm` on a user's data, at any level. It is differentiable."""
    checks.check_counts(iterations=iterations)
    if neighbourhood is not None and (len(neighbourhood) != 2 or min(neighbourhood) < 1):
        raise ConfigError(f"neighbourhood must be (frames, bins), each at least 1, not {neighbourhood!r}")
    (spectrum, noise, level), start = checks.unit_spectrum(spectrum, noise), None
    if init is not None:
        start = checks.as_variances(checks.check_init(init, MixtureModel).variances(), spectrum)[0] / level
        mixing, sources = init.spatial if mixing is None else mixing, start.shape[-3]
    spatial = as_spatial(mixing, sources, spectrum, noise)
    model = fit_lgm(spectrum, spatial, neighbourhood, iterations, Fitting(), start, noise)
    assert model.history is not None
    history = model.history - spatial.dimensions(noise) * level[..., 0, 0].log()
    return LGM(spatial, model.local_variances * level, history=history)


def fit_lgm(
    spectrum: Tensor,
    spatial: Spatial,
    neighbourhood: tuple[int, int] | None,
    iterations: int,
    fitting: Fitting,
    start: Tensor | None = None,
    noise: Tensor | None = None,
) -> LGM:
    """For a spectrum of level about 1, from these variances or from equal shares of the local energy."""
    neighbourhood = neighbourhood or ((10, 1) if spatial.per_frequency else (3, 3))
    if start is None:
        sources = spatial.covariances().shape[-3]
        energy = local_mean(summed_power(spectrum.unbind(-3)), neighbourhood).unsqueeze(-3)
        start = (energy / sources).repeat_interleave(sources, -3)
    step = functools.partial(lgm_step, spatial.likelihood(spectrum, noise, neighbourhood))
    prior, history = fitting.iterate(step, start.clamp_min(FLOOR), iterations)
    return LGM(spatial, prior, history=history / (spectrum.shape[-2] * spectrum.shape[-1]))
