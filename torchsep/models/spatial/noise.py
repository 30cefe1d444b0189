"""Steady noise, from the quiet moments of each bin: its level, where it is, and which points stand out from it."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, sounding, summed_power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.spatial import demixing, packed

# The noise floor comes from two QUANTILES of a bin's power, averaged over FRAMES. They are close together in steady
# noise, and far apart under talkers who never pause, which lowers the floor. BIAS puts it a little above the noise.
QUANTILES, FRAMES, BIAS = (0.1, 0.3), 9, 4.0
# The least eigenvalue of its covariance, relative to their mean.
LOADING = 1e-3
# A cluster is noise if it varies and stands out by less than this share of the other clusters' mean.
STEADY = 0.6


def noise_floor(energy: Tensor) -> Tensor:
    """Its power (..., 1, freq) in (..., frame, freq). Frames of silence, such as a file's padding, do not count."""
    live, every = sounding(energy).unsqueeze(-1), FRAMES // 2
    ranked = torch.where(live, local_mean(energy, (FRAMES, 1)), torch.inf)[..., ::every, :].sort(-2).values
    count = live[..., ::every, :].sum(-2, keepdim=True)
    low, high = (
        ranked.take_along_dim((quantile * count).long(), -2).nan_to_num(posinf=0) + FLOOR for quantile in QUANTILES
    )
    return BIAS * low * (low / high)


def noise_share(energy: Tensor) -> Tensor:
    """A mask (..., frame, freq) that is near 1 where nothing else sounds."""
    floor = noise_floor(energy)
    return (floor / local_mean(energy, (3, 1)).maximum(floor)).square()


def noise_covariance(spectrum: Tensor, share: Tensor) -> Tensor:
    """Of (..., channel, frame, freq) under that mask: packed, (..., freq, M^2) at trace 1."""
    points = demixing.by_bin(spectrum * share.unsqueeze(-3))
    return packed.conditioned(packed.pack(points @ points.mH), LOADING)


def noise_whitener(spectrum: Tensor, energy: Tensor) -> Tensor:
    """The matrices (..., M, M, freq) after which the noise is alike in all directions. They cancel a fan or a hum."""
    lower = torch.linalg.cholesky_ex(packed.unpack(noise_covariance(spectrum, noise_share(energy)))).L
    return demixing.inverse(lower.movedim(-3, -1))


def noise_to_signal(whitened: Tensor) -> Tensor:
    """A weight (..., frame, freq) that is high where a spectrum with white noise holds nothing else."""
    energy = summed_power(whitened.unbind(-3)) + FLOOR
    return (noise_floor(energy) / energy).square()


def noise_cluster(masks: Tensor, energy: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """The steadiest (...) of two or more clusters (..., freq, cluster, frame), and whether it is noise.

    The points' `energy`, and the `trust` that each holds more than noise, are (..., frame, freq).
    """
    envelopes = (masks * (energy / energy.mean(-2, keepdim=True)).mT.unsqueeze(-2)).sum(-3) + FLOOR
    clearness = (masks * trust.mT.unsqueeze(-2)).sum((-3, -1)) / (masks.sum((-3, -1)) + FLOOR)
    measures = torch.stack([envelopes.std(-1) / envelopes.mean(-1), clearness], -1)
    steadiest = measures[..., 0].argmin(-1)
    of_steadiest = measures.take_along_dim(steadiest[..., None, None], -2).squeeze(-2)
    return steadiest, (of_steadiest < STEADY * (measures.sum(-2) - of_steadiest) / (masks.shape[-2] - 1)).all(-1)
