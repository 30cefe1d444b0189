"""The local Gaussian model: a free variance for every source at every point (Arberet 2012, eq. 3)."""

from torch import Tensor

from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial.wiener import Likelihood


@fusable
def lgm_step(local: Likelihood, prior: Tensor) -> tuple[Tensor, Tensor]:
    """One multiplicative update of the variances (..., source, frame, freq) towards the local covariances R.

    It multiplies v_n by a_n^H C^-1 R C^-1 a_n / a_n^H C^-1 a_n. Also returns the old log-likelihood (...).
    """
    numerator, denominator, log_likelihood = local.gradient(prior, score=True)
    assert log_likelihood is not None
    return numerator.div_(denominator).mul_(prior).clamp_min_(FLOOR), log_likelihood.sum((-2, -1))
