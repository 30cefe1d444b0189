"""Whether a source sounds at all. One that does has points nearly to itself, and a phantom of the others has none."""

from torch import Tensor

from torchsep.kernels.signal.neighbourhood import smooth

STEEPNESS, LEAST_GATE = 6, 1e-3


def presence(prior: Tensor, frames: float, threshold: float) -> Tensor:
    """A gate (..., source, frame) from LEAST_GATE to 1, for variances v (..., source, frame, freq).

    A source's dominance d is the mean of (v / sum of v)^4 over all bins and about this many frames, weighted by the
    root of v. Its gate is 1 / (1 + (threshold / d)^6).
    """
    weights, shares = prior.sqrt(), (prior / prior.sum(-3, keepdim=True)).clamp_min_(1e-6)
    dominance = smooth(shares.square_().square_().mul_(weights).sum(-1), frames) / smooth(weights.sum(-1), frames)
    return (1 + (threshold / dominance.clamp_min(1e-6)) ** STEEPNESS).reciprocal().clamp_min(LEAST_GATE)
