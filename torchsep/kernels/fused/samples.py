"""Seeded problems on which a fused form is compared with its torch form: by tests, benchmarks and a GPU's first use."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsep.kernels.codebooks import dictionary  # noqa: F401  (importing a kernel makes it known)
from torchsep.kernels.parallel import lazy
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal import neighbourhood, stft  # noqa: F401
from torchsep.kernels.spatial import demixing, full_rank, ild_ipd, lgm, packed, prediction, wiener  # noqa: F401
from torchsep.kernels.spectral import gsmm, kmeans, markov, nmf  # noqa: F401
from torchsep.kernels.spectral.noisy import NoisyPower

# How far a fused form's result may be from the torch form's, relative to its norm. It is this loose because posteriors
# magnify the rounding of a sum over a thousand bins.
TOLERANCE = 2e-3


@dataclass(frozen=True)
class Sample:
    """Data at this `level`, whose frames before `silent` are silence, and parameters that do not fit it."""

    batch: tuple[int, ...] = (2,)
    sources: int = 3
    frames: int = 37
    bins: int = 101
    rank: int = 5
    level: float = 1
    silent: int = 0
    device: str | torch.device = "cpu"
    channels: int = 3  # of the demixing problems

    def arguments(self, kernel: str) -> tuple[Any, ...]:
        return PROBLEMS[kernel](self)

    def random(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        generator = torch.Generator().manual_seed(sum(index * size for index, size in enumerate(shape, 1)))
        return torch.randn((*self.batch, *shape), dtype=dtype, generator=generator).to(self.device)

    def positive(self, *shape: int) -> Tensor:
        return self.random(*shape).exp()

    def heard(self, *rows: int) -> Tensor:
        """(..., *rows, frame, freq)"""
        spectra = self.random(*rows, self.frames, self.bins, dtype=torch.complex64) * self.level**0.5
        spectra[..., : self.silent, :] = 0
        return spectra * self.positive(*rows, self.frames, self.bins)

    @lazy
    def data(self) -> NoisyPower:
        observed = power(self.heard(self.sources))
        return NoisyPower(observed, (0.1 * observed.flip(-1)).clamp_min(FLOOR))

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        activations = self.positive(self.sources, self.frames, self.rank) * (self.level / self.rank)
        return activations, self.positive(self.sources, self.rank, self.bins)

    @property
    def dictionary(self) -> tuple[Tensor, Tensor, Tensor, str]:
        activations, bases = self.factors
        return self.data.power, activations, bases.unsqueeze(-2), "kl"

    @property
    def states(self) -> tuple[Tensor, Tensor]:
        spectra = self.positive(self.sources, self.rank, self.bins) ** 0.2 * self.level
        return self.random(self.sources, self.rank).softmax(-1), spectra

    @property
    def gains(self) -> Tensor:
        angles = torch.linspace(0.1, 1.5, self.sources, device=self.device)
        return torch.stack([angles.cos(), angles.sin()]).unsqueeze(-1)

    def scatters(self, channels: int) -> Tensor:
        """Packed, (..., source, freq, M^2)."""
        points = self.random(self.sources, self.bins, channels + 1, channels, dtype=torch.complex64)
        return packed.conditioned(packed.outer(points, -1).sum(-2), full_rank.LOADING)

    @property
    def shapes(self) -> Tensor:
        return self.scatters(2).mT.contiguous()

    @property
    def prior(self) -> Tensor:
        return nmf.product(*self.factors)

    @property
    def weights(self) -> Tensor:
        return self.positive(self.frames, self.bins)

    @property
    def panned(self) -> wiener.Likelihood:
        return wiener.spectrum_filter(self.heard(2), self.gains)

    @property
    def room(self) -> full_rank.FullRankFilter:
        return full_rank.FullRankFilter(full_rank.observe(self.heard(1, 2)), self.shapes)

    def clusters(self, restarts: int, channels: int = 2) -> tuple[ild_ipd.Cues, ild_ipd.Clusters]:
        shapes = torch.stack([self.scatters(channels).movedim(-2, -3).roll(shift, -3) for shift in range(restarts)], -3)
        weights = self.random(self.bins, restarts, self.sources).softmax(-1)
        return ild_ipd.make_cues(self.heard(channels), 0.2), ild_ipd.Clusters(shapes, weights)

    def demixed(self) -> tuple[Tensor, demixing.Demixing, Tensor]:
        """A spectrum, its demixing, and the sources' gains."""
        channels = self.channels
        spectrum, identity = self.heard(channels), torch.eye(channels, device=self.device).unsqueeze(-1)
        demixer = identity + 0.1 * self.random(channels, channels, self.bins, dtype=torch.complex64)
        return spectrum, demixing.demix(spectrum, demixer), self.positive(self.sources, channels, self.bins)

    @property
    def rows(self) -> demixing.Rows:
        _, state, gains = self.demixed()
        return demixing.Rows(state.power, gains)

    @property
    def window(self) -> Tensor:
        return torch.hamming_window(2 * (self.bins - 1), device=self.device)

    @property
    def hop(self) -> int:
        return self.bins - 1

    def signals(self, rows: int) -> Tensor:
        signals = self.random(rows, (self.frames - 1) * self.hop) * self.level**0.5
        signals[..., : self.silent * self.hop] = 0
        return signals

    @property
    def chain(self) -> tuple[Tensor, Tensor, Tensor]:
        states = max(2, self.bins // 4)
        matrix = (3 * self.random(states, states)).softmax(-1).reshape(-1, states, states)[0]
        return (5 * self.random(self.frames, states)).softmax(-1), matrix[0], matrix


def _noisy_states(x: Sample) -> tuple[Any, ...]:
    return x.data, *x.states, x.positive(x.sources, x.rank, x.frames), True


def _projection(x: Sample) -> tuple[Any, ...]:
    # With fewer frames than channels, the covariances would be singular.
    x = replace(x, frames=x.frames + 20, silent=x.silent + 20 * (x.silent == x.frames))
    return *x.demixed(), x.prior, x.weights


def _row_filter(x: Sample) -> tuple[Any, ...]:
    spectrum, state, gains = x.demixed()
    return spectrum, state.demixer, demixing.inverse(state.demixer), gains, x.prior


PROBLEMS: dict[str, Callable[[Sample], tuple[Any, ...]]] = {
    "normalise": lambda x: x.factors,
    "kl_step": lambda x: (x.data.power, *x.factors),
    "activation_step": lambda x: x.dictionary,
    "basis_slopes": lambda x: x.dictionary,
    "dictionary_statistics": lambda x: (*x.dictionary, 0.1),
    "noisy_step": lambda x: (x.data, *x.factors),
    "multichannel_step": lambda x: ([(slice(None), x.panned, x.weights)], *x.factors),
    "lgm_step": lambda x: (x.panned, x.prior),
    "rank_one_images": lambda x: (x.heard(2), x.gains, x.prior),
    "refined_mean": lambda x: (x.heard(2), x.shapes, x.prior, 1),
    "factor_statistics": lambda x: (x.room, *x.factors, x.weights),
    "update_shapes": lambda x: (x.shapes, *x.room.statistics(x.prior, None)),
    "scatter": lambda x: (x.heard(x.sources, 2),),
    "cluster_step": lambda x: (*x.clusters(3), False),
    "guided_step": lambda x: (*x.clusters(1), x.positive((x.bins + 8) // 9, x.sources, x.frames), 9),
    "iterative_projection": _projection,
    "row_factor_step": lambda x: (x.rows, *x.factors, x.weights, True),
    "gain_slopes": lambda x: (x.rows, x.prior, x.weights),
    "row_images": _row_filter,
    "delayed_prediction": lambda x: (x.heard(2), x.heard(6), x.weights * x.level, 1, 7, 0.03, 2),
    "gsmm_iteration": _noisy_states,
    "expect_blocked": _noisy_states,
    "clean_statistics": lambda x: (x.data.power + FLOOR, *x.states, True),
    "centre_products": lambda x: (x.factors[1], x.data.power),
    "member_sums": lambda x: (x.random(x.sources, x.frames, x.rank).mul(1e4).softmax(-1).mT.contiguous(), x.data.power),
    "chain_posteriors": lambda x: x.chain,
    "windowed_spectra": lambda x: (x.signals(x.sources), x.window, x.hop, x.frames),
    "overlap_add": lambda x: (x.heard(x.sources), x.window, x.hop, (x.frames - 1) * x.hop),
    "filtered_signals": lambda x: (x.signals(2), x.positive(2, 2, x.frames, x.bins), x.window, x.window.flip(0), x.hop),
    "local_covariance": lambda x: (x.heard(2), (3, 3), False),
    "neighbour_sum": lambda x: (x.data.power.movedim(-1, -3).contiguous(), 5),
    "correlation": lambda x: (x.heard(), 16 * x.hop, 3 * x.hop),
}


def difference(found: Any, wanted: Any) -> float:
    """The largest error of any result over its norm; infinite if a shape differs or a value is not finite."""
    errors = []
    for ours, theirs in zip(_tensors(found), _tensors(wanted), strict=True):
        ours, theirs = (x.cpu().to(torch.complex128) for x in (ours, theirs))
        if ours.shape != theirs.shape or not (ours.isfinite() & theirs.isfinite()).all():
            return float("inf")
        errors.append(float((ours - theirs).norm() / theirs.norm().clamp_min(1e-30)))
    return max(errors)


def _tensors(result: Any) -> Iterator[Tensor]:
    if isinstance(result, Tensor):
        yield result
    else:
        yield from (tensor for part in result for tensor in _tensors(part))
