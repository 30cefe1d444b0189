"""Mixtures of real Gaussians with means and diagonal covariances, for features (..., frame, feature).

weights (..., state)    means and variances (..., state, feature)
"""

import math

from torch import Tensor

from torchsep.kernels.spectral import markov
from torchsep.kernels.spectral.gsmm import MIN_COUNT

# Features have unit variance. Without a floor, a state would collapse on the identical frames of digital silence.
MIN_VARIANCE = 1e-2


def expect(features: Tensor, weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The responsibilities (..., frame, state) and each frame's log-likelihood."""
    precisions = variances.reciprocal()
    constants = weights.log() - (means.square() * precisions + (2 * math.pi * variances).log()).sum(-1) / 2
    quadratic = (features @ (means * precisions).mT).add_(features.square() @ precisions.mT, alpha=-0.5)
    return markov.normalised(quadratic.add_(constants.unsqueeze(-2)))


def moments(features: Tensor, responsibilities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each state's count, sum and sum of squares."""
    return responsibilities.sum(-2), responsibilities.mT @ features, responsibilities.mT @ features.square()


def maximise(counts: Tensor, sums: Tensor, squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, means and variances. A state that saw nothing becomes a standard normal with a trace of weight."""
    counts = (counts + MIN_COUNT).unsqueeze(-1)
    means = sums / counts
    variances = ((squares + MIN_COUNT) / counts - means.square()).clamp_min(MIN_VARIANCE)
    return (counts / counts.sum(-2, keepdim=True)).squeeze(-1), means, variances
