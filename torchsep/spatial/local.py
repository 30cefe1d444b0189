"""Fitting the local Gaussian model (Vincent, Arberet and Gribonval 2009; Arberet 2012, section 2.1)."""

import functools

from torch import Tensor

from torchsep.fitting import Fitting
from torchsep.kernels.lgm import lgm_step
from torchsep.kernels.neighbourhood import local_mean
from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.spatial.models import Spatial


def fit_local(
    spatial: Spatial, spectrum: Tensor, sources: int, neighbourhood: tuple[int, int], iterations: int, fitting: Fitting
) -> tuple[Tensor, Tensor]:
    """The variances (..., source, frame, freq) that best explain a mixture's covariance around each point.

    Also returns the total log-likelihood before each iteration.
    """
    energy = local_mean(summed_power(spectrum.unbind(-3)), neighbourhood).unsqueeze(-3)
    start = energy.div_(sources).clamp_min_(FLOOR).repeat_interleave(sources, -3)
    step = functools.partial(lgm_step, spatial.local_likelihood(spectrum, neighbourhood))
    return fitting.iterate(step, start, iterations)
