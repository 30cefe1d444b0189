"""Fitting a demixing matrix in every bin: AuxIVA, ILRMA and FastMNMF. Spectra are (..., M, frame, freq) of level 1."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial import demixing
from torchsep.kernels.spatial.demixing import Demixing, Rows
from torchsep.kernels.spectral import nmf
from torchsep.runtime.fitting import Fitting

Contrast = Literal["laplace", "gauss"]
# Which gains are learned: none, as in ILRMA; one set for all bins, as in FastMNMF2; or a set in each, as in FastMNMF1.
GainUpdate = Literal["fixed", "shared", "per_bin"]
# At the start, a source has a gain of 1 in its row, OTHERS_SHARE in other sources' rows, and SPARE_SHARE in rows that
# belong to no source.
OTHERS_SHARE, SPARE_SHARE = 0.02, 0.5


class Factorised(NamedTuple):
    state: Demixing
    gains: Tensor  # (..., source, M, freq or 1)
    activations: Tensor
    bases: Tensor


def identity(spectrum: Tensor) -> Tensor:
    *batch, channels, _, bins = spectrum.shape
    eye = torch.eye(channels, dtype=spectrum.dtype, device=spectrum.device)
    return eye.unsqueeze(-1).expand(*batch, -1, -1, bins).contiguous()


def one_row_each(sources: int, like: Tensor) -> Tensor:
    """Gains (source, M, 1) with a row for each source. Any rows that are left share one more, the background."""
    rows = torch.arange(like.shape[-3], device=like.device).clamp_max(sources)
    return (rows == torch.arange(min(sources + 1, len(rows)), device=like.device)[:, None]).to(like.real)[..., None]


def leaky_rows(sources: int, like: Tensor) -> Tensor:
    """Gains (source, M, 1) from which every one can be learned. More sources than rows take them in turn."""
    size = like.shape[-3]
    rows, source_rows = (
        torch.arange(size, device=like.device),
        torch.arange(sources, device=like.device)[:, None] % size,
    )
    return torch.where(rows == source_rows, 1, torch.where(rows < sources, OTHERS_SHARE, SPARE_SHARE)).to(like.real)[
        ..., None
    ]


def with_background(prior: Tensor, gains: Tensor) -> Tensor:
    """The sources' variances, and the steady one of any background in these gains."""
    return pad(prior, (0, 0, 0, 0, 0, gains.shape[-3] - prior.shape[-3]), value=1)


def fit_iva(
    spectrum: Tensor, start: Demixing, sources: int, contrast: Contrast, iterations: int, fitting: Fitting
) -> tuple[Demixing, Tensor]:
    """AuxIVA (Ono 2011). With r the norm of a source's frame, its variance is r for `laplace` and r^2 for `gauss`.

    Spare rows hold a steady background (Scheibler and Ono 2019). The history leaves out constants.
    """
    gains, bins = one_row_each(sources, spectrum), spectrum.shape[-1]

    def step(state: Demixing) -> tuple[Demixing, Tensor]:
        energies = state.power.mean(-1, keepdim=True).clamp_min(FLOOR)
        foreground, background = energies[..., :sources, :, :], energies[..., sources:, :, :]
        prior, cost = (
            (foreground.sqrt(), 2 * foreground.sqrt()) if contrast == "laplace" else (foreground, foreground.log())
        )
        score = state.log_det.sum(-1) / bins - torch.cat([cost, background], -3).sum(-3).mean((-2, -1))
        return demixing.iterative_projection(spectrum, state, gains, with_background(prior, gains)), score

    return fitting.iterate(step, start, iterations)


def project_under(
    spectrum: Tensor,
    state: Demixing,
    gains: Tensor,
    prior: Tensor,
    update: GainUpdate,
    weights: Tensor | None = None,
) -> tuple[Demixing, Tensor]:
    """One update of the demixer, then of the gains, under the sources' variances (..., source, frame, freq)."""
    state = demixing.iterative_projection(spectrum, state, gains, prior, weights)
    if update == "fixed":
        return state, gains
    slopes = demixing.gain_slopes(Rows(state.power, gains), prior, weights)
    return state, demixing.rescaled(gains, *(x.sum(-1, keepdim=True) if update == "shared" else x for x in slopes))


def fit_factorised(
    spectrum: Tensor,
    start: Factorised,
    update: GainUpdate,
    iterations: int,
    fitting: Fitting,
    weights: Tensor | None = None,
    steady: bool = False,
) -> tuple[Factorised, Tensor]:
    """ILRMA (Kitamura et al. 2016) or FastMNMF (Sekiguchi et al. 2020), by which gains it is to `update`.

    Points may have `weights` with a mean of 1. If `steady`, the last source keeps its activations.
    """
    frames, bins = spectrum.shape[-2:]
    counts = frames if weights is None else weights.sum(-2)

    def step(model: Factorised) -> tuple[Factorised, Tensor]:
        rows = Rows(model.state.power, model.gains)
        *factors, scores = demixing.row_factor_step(rows, model.activations, model.bases, weights, steady)
        state, gains = project_under(spectrum, model.state, model.gains, nmf.product(*factors), update, weights)
        return Factorised(state, gains, *factors), (scores + counts * model.state.log_det).sum(-1)

    # The fused forms take gains for every bin, and a GPU would need a launch to spread them at each call.
    gains = start.gains.expand(*start.gains.shape[:-1], bins) if spectrum.is_cuda else start.gains
    fitted, history = fitting.iterate(step, start._replace(gains=gains.contiguous()), iterations)
    if update != "per_bin":
        fitted = fitted._replace(gains=fitted.gains[..., : start.gains.shape[-1]])
    return fitted, history / (frames * bins)
