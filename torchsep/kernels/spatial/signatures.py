"""A stretch of sound's spatial signature: its points' normalised outer products, summed over time in each bin.

With z the unit vector of a point's whitened components and w its weight,

    sums = sum_t w (z z^H - I / M)        weights = sum_t w

While one talker speaks, sums / weights is about the same vector c in every stretch: the mark of their place.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.spatial import demixing, packed

# The least eigenvalue that whitening lifts, relative to the greatest.
LEAST_EIGENVALUE = 1e-6
# The bins at which bands start, 15.6 Hz apart under a window of 64 ms. The first LOW_BANDS lie under 1 kHz.
BAND_EDGES, LOW_BANDS = (6, 32, 64, 96, 144, 208, 288, 384), 2
SHARE_SWEEPS = 30


class Signatures(NamedTuple):
    sums: Tensor  # (..., stretch, freq, M^2)
    weights: Tensor  # (..., stretch, freq)

    def pooled(self, members: Tensor) -> "Signatures":
        """Those of groups, from how far each stretch is a member (..., group, stretch)."""
        return Signatures((members @ self.sums.flatten(-2)).unflatten(-1, self.sums.shape[-2:]), members @ self.weights)

    def products(self) -> Tensor:
        """Those of the sums, and of the weights: (..., 2, band, stretch, stretch).

        Their ratio is the mean of <c_i, c_j> over the bins of a band that both stretches fill.
        """
        edges = [edge for edge in BAND_EDGES if edge < self.weights.shape[-1] - 1]
        bands = (part.tensor_split(edges, -2)[1:] for part in (self.sums, self.weights.unsqueeze(-1)))
        return torch.stack([torch.stack([x.flatten(-2) @ x.flatten(-2).mT for x in part], -3) for part in bands], -4)


def whitening(spectrum: Tensor, weights: Tensor, components: int) -> Tensor:
    """Rows (..., component, channel, freq) under which the weighted directions of an STFT spread evenly."""
    points = demixing.by_bin(spectrum)
    scaled = points * (weights.mT.unsqueeze(-2) / (power(points).sum(-2, keepdim=True) + FLOOR**2)).sqrt()
    values, vectors = torch.linalg.eigh((scaled @ scaled.mH).to(torch.complex128))
    gains = (values / (values[..., -1:] + FLOOR)).clamp_min(LEAST_EIGENVALUE).rsqrt()
    rows = (vectors * gains.unsqueeze(-2)).mH[..., -components:, :]
    return rows.to(points.dtype).resolve_conj().movedim(-3, -1).contiguous()


def of_segments(components: Tensor, weights: Tensor, length: int) -> Signatures:
    """Of every `length` frames of (..., component, frame, freq), whose points have `weights` (..., frame, freq)."""
    products = packed.outer(components, -3)
    even = packed.identity(products, -3) / len(components)
    directions = products.div_(packed.trace(products, -3) + FLOOR**2).sub_(even)

    def summed(values: Tensor) -> Tensor:
        missing = -values.shape[-2] % length
        return (pad(values, (0, 0, 0, missing)) if missing else values).unflatten(-2, (-1, length)).sum(-2)

    return Signatures(summed(directions.mul_(weights.unsqueeze(-3))).movedim(-3, -1).contiguous(), summed(weights))


def shares(segments: Signatures, talkers: Signatures) -> Tensor:
    """How much of each talker's mark each segment holds, (..., talker, segment).

    They are the a >= 0 that minimise sum_f w |sums / w - sum_k a_k c_k|^2, by coordinate descent. A bin counts for as
    long as the talkers were heard in it, so that it is not judged by a mark of few points.
    """
    marks = talkers.sums / (talkers.weights.unsqueeze(-1) + 1)
    targets = marks.flatten(-2) @ segments.sums.flatten(-2).mT
    likeness = torch.einsum("...kfm,...lfm->...klf", marks, marks) @ segments.weights.mT.unsqueeze(-3)
    # All talkers step at once, which is safe with the row's whole sum in place of its diagonal.
    steps, found = (likeness.abs().sum(-2) + FLOOR).reciprocal(), torch.zeros_like(targets)
    for _ in range(SHARE_SWEEPS):
        found = found.addcmul_(steps, targets - (likeness * found.unsqueeze(-3)).sum(-2)).clamp_min_(0)
    return found
