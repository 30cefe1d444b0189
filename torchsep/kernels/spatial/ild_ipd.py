"""EM on level and phase differences (El Chami 2009), for every frequency, restart and source at once.

The paper's density of log(X1 / X2) is the complex angular central Gaussian whose matrix B is proportional to

    [[|r|, rho sign(r)], [rho conj(sign(r)), 1 / |r|]]

On the normalised outer products z z^H the density is 1 / (det B (z^H B^-1 z)^M), up to a factor that has no parameter
in it. This form never divides by X2, makes both steps matrix products, and holds for any number of channels.

    shapes B (..., freq, restart, source, M^2)        weights (..., freq, restart, source)
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.constants import constant
from torchsep.kernels.fused import fusable
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial import packed

# Keeps a cluster from collapsing on one point, and float32 quadratic forms clear of their rounding error.
LOADING = 1e-4
MIN_WEIGHT = 1e-6


class Cues(NamedTuple):
    """The directions of a mixture's points."""

    features: Tensor  # (..., freq, M^2, frame), packed z z^H
    weights: Tensor  # (..., freq, 1, 1, frame), of the points; they sum to 1 over a bin that is not silent


class Clusters(NamedTuple):
    shapes: Tensor
    weights: Tensor

    def reordered(self, order: Tensor) -> "Clusters":
        """With source n of each bin taken from `order` (..., freq, source)."""
        order = order.unsqueeze(-2)
        return Clusters(self.shapes.take_along_dim(order.unsqueeze(-1), -2), self.weights.take_along_dim(order, -1))


def make_cues(spectrum: Tensor, emphasis: float = 0.0, noise: Tensor | None = None) -> Cues:
    """From an STFT (..., channel, frame, freq) of level about 1. A point weighs its energy to the power `emphasis`.

    It weighs less where it does not stand out from `noise` (..., frame, freq).
    """
    products = packed.outer(spectrum.movedim(-1, -3), -2)
    energy = packed.trace(products, -2)
    audible = energy > FLOOR**2
    features = torch.where(audible, products / energy, packed.identity(products, -2) / spectrum.shape[-3])
    weights = audible * energy**emphasis
    if noise is not None:
        weights *= energy / (energy + spectrum.shape[-3] * noise.mT.unsqueeze(-2) + FLOOR**2)
    return Cues(features, (weights / weights.sum(-1, keepdim=True).clamp_min(FLOOR**2)).unsqueeze(-2))


def equal_weights(cues: Cues) -> Cues:
    """With the paper's weights: the same for every point that is not silent."""
    audible = (cues.weights > 0).to(cues.weights.dtype)
    return cues._replace(weights=audible / audible.sum(-1, keepdim=True).clamp_min(1))


def seed(cues: Cues, frames: Tensor) -> Clusters:
    """Section 3.4: each cluster starts at the point in `frames` (..., freq, restart, source), with rho = 1.

    The first posteriors are proportional to 1 / d^2, and one basic step from the identity turns them into clusters.
    """
    points = cues.features.mT.take_along_dim(frames.flatten(-2).unsqueeze(-1), -2).unflatten(-2, frames.shape[-2:])
    return from_posteriors(cues, nearness(cues, points))


def nearness(cues: Cues, directions: Tensor) -> Tensor:
    """Eq. 7 at rho = 1, for unit vectors given as packed outer products (..., freq, restart, source, M^2)."""
    closeness = (1 - _project(directions, cues)).clamp_min_(LOADING).square_().reciprocal_()
    return closeness.div_(closeness.sum(-2, keepdim=True))


def from_posteriors(cues: Cues, memberships: Tensor) -> Clusters:
    """Clusters from soft or hard memberships (..., freq, restart, source, frame)."""
    shares = memberships * cues.weights
    return Clusters(packed.conditioned(_gather(shares, cues), LOADING), _weights(shares.sum(-1)))


def expect(cues: Cues, clusters: Clusters, frame_priors: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Eq. 7 before it is normalised, its sum over sources, and closeness = weight^(1/M) / (z^H B^-1 z) at det B = 1.

    `frame_priors` (..., freq, 1, source, frame) multiply the weights frame by frame, and are overwritten.
    """
    channels = packed.order(clusters.shapes)
    closeness = _project(_precision(clusters.shapes) * clusters.weights.unsqueeze(-1) ** (-1 / channels), cues)
    closeness.reciprocal_()
    if channels == 2:
        joint = closeness.square() if frame_priors is None else frame_priors.mul_(closeness).mul_(closeness)
    else:  # the power would overflow, so it is taken relative to the closest cluster
        joint = (closeness / closeness.amax(-2, keepdim=True)).clamp_min_(1e-20 ** (1 / channels)).pow_(channels)
        joint = joint if frame_priors is None else joint.mul_(frame_priors)
    return joint, joint.sum(-2, keepdim=True), closeness


def posteriors(cues: Cues, clusters: Clusters, frame_priors: Tensor | None = None) -> Tensor:
    """Eq. 7, (..., freq, restart, source, frame)."""
    joint, total, _ = expect(cues, clusters, frame_priors)
    return joint.div_(total)


def log_likelihood(cues: Cues, clusters: Clusters, frame_priors: Tensor) -> Tensor:
    """Eq. 8 per point, (..., freq, restart), with the weights multiplied by `frame_priors` as in `expect`."""
    scale = clusters.weights.unsqueeze(-2) @ frame_priors
    _, total, closeness = expect(cues, clusters, frame_priors)
    return _mean_log_density(cues, total / scale, closeness)


@fusable
def cluster_step(cues: Cues, clusters: Clusters, newton: bool) -> tuple[Clusters, Tensor]:
    """One iteration, and the log-likelihood per point (..., freq, restart) of the clusters it was given (eq. 8).

    `newton` adds the quasi-Newton step of section 3.3.2, which the paper derives for two channels.
    """
    channels = packed.order(clusters.shapes)
    joint, total, closeness = expect(cues, clusters)
    shares = joint.mul_(cues.weights / total)
    score = _mean_log_density(cues, total, closeness)
    counts = shares.sum(-1)
    if not newton or channels != 2:
        scatter = _gather(shares.mul_(closeness), cues)
        return Clusters(packed.conditioned(scatter, LOADING), _weights(counts)), score
    pulls = shares * closeness
    scatter = _gather(pulls, cues)
    proposal = _newton(cues, clusters, scatter, counts, pulls.mul_(closeness))
    shapes = _safeguard(cues, shares, packed.conditioned(scatter, LOADING), proposal)
    return Clusters(shapes, _weights(counts)), score


@fusable
def guided_step(cues: Cues, clusters: Clusters, frame_priors: Tensor, width: int) -> tuple[Clusters, Tensor]:
    """A basic step under `frame_priors` (..., band, source, frame) for bands of `width` bins, and its `band_sums`."""
    joint, total, closeness = expect(cues, clusters, for_each_bin(frame_priors, width, cues))
    joint.div_(total)
    scatter = _gather(closeness.mul_(joint).mul_(cues.weights), cues)
    counts = (cues.weights @ joint.mT).squeeze(-2)
    return Clusters(packed.conditioned(scatter, LOADING), _weights(counts)), band_sums(joint, width)


def band_sums(posteriors: Tensor, width: int) -> Tensor:
    """(..., freq, 1, source, frame) summed over bands of `width` bins, as (..., band, source, frame)."""
    bins = posteriors.squeeze(-3)
    return pad(bins, (0, 0, 0, 0, 0, -bins.shape[-3] % width)).unflatten(-3, (-1, width)).sum(-3)


def for_each_bin(frame_priors: Tensor, width: int, cues: Cues) -> Tensor:
    """The priors of bands, as `expect` takes them."""
    return frame_priors.index_select(-3, _bands(cues.features.shape[-3], width, frame_priors)).unsqueeze(-3)


@constant
def _bands(bins: int, width: int, like: Tensor) -> Tensor:
    return torch.arange(bins, device=like.device) // width


def to_polar(shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """|r|, arg r and rho of two-channel shapes."""
    a, b, re, im = shapes.unbind(-1)
    return (a / b).sqrt(), torch.atan2(im, re), torch.hypot(re, im) / (2 * a * b).sqrt()


def from_polar(level: Tensor, phase: Tensor, rho: Tensor) -> Tensor:
    """The shapes, at trace 1, that have these |r|, arg r and rho."""
    cross = packed.ROOT_2 * rho
    shapes = torch.stack([level, 1 / level, cross * phase.cos(), cross * phase.sin()], -1)
    return shapes / packed.trace(shapes)


def _newton(cues: Cues, clusters: Clusters, scatter: Tensor, counts: Tensor, curvatures: Tensor) -> Tensor:
    """The quasi-Newton shapes; NaN where rho leaves (0, 1) or a shape grows narrower than LOADING allows.

    `scatter` is the sum of posterior * closeness * features, and `curvatures` is posterior * closeness^2.
    """
    level, phase, rho = to_polar(clusters.shapes)
    cos, sin, root = phase.cos(), phase.sin(), ((1 - rho.square()) * clusters.weights).sqrt()
    s11, s22, re, im = (scatter / root.unsqueeze(-1)).unbind(-1)
    a, b = s11 / level, s22 * level
    c_real, c_imaginary = (re * cos + im * sin) / packed.ROOT_2, (im * cos - re * sin) / packed.ROOT_2
    # The printed denominator is the sum of posterior * (1 + 2 rho t - (1 - rho^2) t^2), t = 2 Re(R) chi / posterior.
    along = _project(packed.ROOT_2 * torch.stack([0 * cos, 0 * cos, cos, sin], -1), cues)
    denominator = counts + 4 * rho * c_real - curvatures.mul_(along).mul_(along).sum(-1) / clusters.weights
    new_rho = rho - (rho * (a + b) - 2 * c_real) / denominator
    proposal = from_polar(
        level * torch.exp(1.5 * (a - b) / (a + b)), phase + torch.atan2(3 * c_imaginary, 2 * c_real), new_rho
    )
    valid = (new_rho > 0) & (new_rho < 1) & (packed.invert(proposal)[1].squeeze(-1).exp() > LOADING / 2)
    return torch.where(valid.unsqueeze(-1), proposal, torch.nan)


def _safeguard(cues: Cues, shares: Tensor, basic: Tensor, proposal: Tensor) -> Tensor:
    """The proposal where it raises the expected log-likelihood (eq. 10) more than the basic step."""
    proposal = torch.where(proposal.isnan(), basic, proposal)
    ratio = _project(_precision(proposal), cues).div_(_project(_precision(basic), cues))
    return torch.where(ratio.log_().mul_(shares).sum(-1, keepdim=True) < 0, proposal, basic)


def _mean_log_density(cues: Cues, total: Tensor, closeness: Tensor) -> Tensor:
    channels = packed.order(cues.features, -2)
    density = total.log_() if channels == 2 else total.log_() + channels * closeness.amax(-2, keepdim=True).log()
    return density.mul_(cues.weights).sum((-2, -1))


def _precision(shapes: Tensor) -> Tensor:
    """B^-1 at determinant 1, where the density is (z^H B^-1 z)^-M and nothing else."""
    inverse, log_det = packed.invert(shapes)
    return inverse * (log_det / packed.order(shapes)).exp()


def _project(matrices: Tensor, cues: Cues) -> Tensor:
    """z^H B z, (..., freq, restart, source, frame)."""
    return (matrices.flatten(-3, -2) @ cues.features).unflatten(-2, matrices.shape[-3:-1])


def _gather(weights: Tensor, cues: Cues) -> Tensor:
    """The sum over frames of weights * z z^H, (..., freq, restart, source, M^2)."""
    return (weights.flatten(-3, -2) @ cues.features.mT).unflatten(-2, weights.shape[-3:-1])


def _weights(counts: Tensor) -> Tensor:
    weights = counts.clamp_min(MIN_WEIGHT)
    return weights / weights.sum(-1, keepdim=True)
