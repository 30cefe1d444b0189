"""Multichannel NMF (Ozerov and Fevotte 2010), and its full-rank form (Arberet et al. 2010)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchsep.kernels import fused
from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, add_up, summed_power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.spatial import full_rank
from torchsep.kernels.spatial.assignment import reorder
from torchsep.kernels.spatial.wiener import Likelihood
from torchsep.kernels.spectral import nmf
from torchsep.models import checks
from torchsep.models.base import fit_context
from torchsep.models.checks import Array
from torchsep.models.lgm import fit_lgm
from torchsep.models.multichannel import MixtureModel
from torchsep.models.nmf import NMF, kl_start, restart
from torchsep.models.spatial.base import Spatial
from torchsep.models.spatial.full_rank import FullRank, as_full_rank, observed_likelihood, shape_statistics
from torchsep.models.spatial.rank_one import as_spatial
from torchsep.runtime.fitting import Fitting

START_ITERATIONS = 30


@dataclass(frozen=True, eq=False, repr=False)
class MNMF(MixtureModel):
    """An NMF for each source, fitted jointly to the mixture (Arberet 2012, section 6.1.3).

    Attributes:
        activations: (..., source, frame, rank), in the units of the data.
        bases: (..., source, rank, freq), each with a mean of 1.
    """

    activations: Tensor
    bases: Tensor

    @classmethod
    def fit(
        cls,
        spectrum: Array,
        mixing: Spatial | Array | None = None,
        *,
        sources: int | None = None,
        rank: int = 8,
        learn_covariances: bool = False,
        noise: Array | None = None,
        iterations: int = 100,
        init: "MNMF | None" = None,
        seed: int = 0,
    ) -> Self:
        """To a mixture (..., channel, frame, freq), given its `mixing`, a count of panned `sources`, or `init`.

        It starts from a KL factorisation of the LGM's estimate. With `learn_covariances`, the mixing is only the
        start of a `FullRank` model.
        """
        checks.check_counts(rank=rank, iterations=iterations)
        with fit_context(seed) as run:
            spectrum, noise, level = checks.unit_spectrum(checks.as_multichannel(spectrum), noise)
            if init is not None:
                mixing = checks.check_init(init, MNMF).spatial if mixing is None else mixing
                sources = init.bases.shape[-3]
            spatial = as_spatial(mixing, sources, spectrum, noise)
            local = fit_lgm(spectrum, spatial, None, START_ITERATIONS, run, noise=noise)
            power = spatial.estimate(spectrum, local.variances()).power + FLOOR
            if init is None:
                factors = kl_start(power, rank, START_ITERATIONS, run)
            else:
                factors = restart(NMF(init.activations, init.bases), power, level, START_ITERATIONS)
            spatial = as_full_rank(spatial, spectrum, None) if learn_covariances else spatial
            fit = fit_full_rank_nmf if learn_covariances else fit_mnmf
            model = fit(spectrum, MNMF(spatial, factors.activations, factors.bases), iterations, run, noise=noise)
            assert model.history is not None
            history = model.history - spatial.dimensions(noise) * level[..., 0, 0].log()
            return cls(model.spatial, model.activations * level, model.bases, history=history)

    def variances(self) -> Tensor:
        return self.activations @ self.bases

    def reordered(self, order: Tensor) -> Self:
        activations, bases = (reorder(factor, order) for factor in (self.activations, self.bases))
        return replace(self, spatial=self.spatial.reordered(order), activations=activations, bases=bases)


def first_factors(
    power: Tensor, rank: int, iterations: int, fitting: Fitting, on_magnitude: bool, steady: bool = False
) -> NMF:
    """`kl_start` on (..., source, frame, freq). If `steady`, the last source has its mean spectrum in every frame."""
    factors = kl_start(power, rank, iterations, fitting, on_magnitude)
    if steady:
        spectrum = power[..., -1, :, :].mean(-2, keepdim=True)
        level = spectrum.mean(-1, keepdim=True)
        factors.activations[..., -1, :, :], factors.bases[..., -1, :, :] = level / rank, spectrum / level
    return factors


def fit_mnmf(
    spectrum: Tensor,
    start: MNMF,
    iterations: int,
    fitting: Fitting,
    emphasis: float = 0,
    noise: Tensor | None = None,
    steady: bool = False,
) -> MNMF:
    """Multiplicative updates under a fixed spatial model, for a spectrum of level about 1.

    The likelihood treats loud and inaudible points alike. `emphasis` weights each by that power of its local energy.
    If `steady`, the last source keeps its activations.
    """
    blocks = [
        (frames, start.spatial.likelihood(spectrum[..., frames, :], _part(noise, frames)), weights)
        for frames, weights in _blocks(spectrum, start, emphasis)
    ]

    def step(model: MNMF) -> tuple[MNMF, Tensor]:
        activations, bases, log_likelihood = nmf.multichannel_step(blocks, model.activations, model.bases, steady)
        return MNMF(model.spatial, activations, bases), log_likelihood

    model, history = fitting.iterate(step, start, iterations)
    return replace(model, history=history / (spectrum.shape[-2] * spectrum.shape[-1]))


def fit_full_rank_nmf(
    spectrum: Tensor,
    start: MNMF,
    iterations: int,
    fitting: Fitting,
    emphasis: float = 0,
    noise: Tensor | None = None,
    steady: bool = False,
) -> MNMF:
    """The same from a `FullRank` model, which is updated too."""
    observed = [
        (frames, full_rank.observe(spectrum[..., None, :, frames, :]), weights)
        for frames, weights in _blocks(spectrum, start, emphasis)
    ]

    def step(model: MNMF) -> tuple[MNMF, Tensor]:
        shapes = model.spatial.covariances()
        blocks = [
            (frames, observed_likelihood(seen, shapes, _part(noise, frames)), weights)
            for frames, seen, weights in observed
        ]
        activations, bases, log_likelihood = nmf.multichannel_step(blocks, model.activations, model.bases, steady)
        sums = [
            _statistics(likelihood, activations[..., frames, :], bases, weights)
            for frames, likelihood, weights in blocks
        ]
        shapes, scale = full_rank.update_shapes(shapes, *map(add_up, zip(*sums, strict=True)))
        return MNMF(FullRank(shapes), *nmf.normalise(activations, bases * scale)), log_likelihood

    model, history = fitting.iterate(step, start, iterations)
    return replace(model, history=history / (spectrum.shape[-2] * spectrum.shape[-1]))


def _statistics(likelihood: Likelihood, activations: Tensor, bases: Tensor, weights: Tensor | None) -> Sequence[Tensor]:
    if isinstance(likelihood, full_rank.FullRankFilter):
        return full_rank.factor_statistics(likelihood, activations, bases, weights)
    return shape_statistics(likelihood, nmf.product(activations, bases), weights)


def _blocks(spectrum: Tensor, model: MNMF, emphasis: float) -> list[tuple[slice, Tensor | None]]:
    """Slices of the frames, each with the weights of its points."""
    slices = frame_blocks(spectrum.shape[-2], 2 * model.bases[..., 0, :].numel(), model.bases)
    # The C++ step has no planes to keep in the cache. On a GPU, blocks are large and bound the memory.
    if spectrum.shape[-3] == 2 and spectrum.is_cpu and fused.forms_for(spectrum):
        slices = [slice(None)]
    weights = emphasised(spectrum, emphasis)
    return [(frames, _part(weights, frames)) for frames in slices]


def emphasised(spectrum: Tensor, emphasis: float) -> Tensor | None:
    """The points' weights (..., frame, freq), with a mean of 1: their local energy to this power."""
    if not emphasis:
        return None
    weights = local_mean(summed_power(spectrum.unbind(-3)), (3, 3)).add_(FLOOR).log_().mul_(emphasis).exp_()
    return weights.div_(weights.mean((-2, -1), keepdim=True))


def _part(plane: Tensor | None, frames: slice) -> Tensor | None:
    return None if plane is None else plane[..., frames, :]
