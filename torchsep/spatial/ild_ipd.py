"""Fitting El Chami's mixture of level and phase differences in every frequency bin."""

import math

import torch
from torch import Tensor

from torchsep.fitting import Fitting
from torchsep.kernels import ild_ipd
from torchsep.kernels.ild_ipd import Clusters, Cues
from torchsep.kernels.planes import FLOOR, power
from torchsep.spatial.alignment import neighbour_sum

# Asking whether all bins have stopped makes a GPU wait, so it is asked only this often.
CHECK_EVERY = 10
# The odds that a source keeps in a frame where the neighbouring bins do not hear it.
DOUBT = 0.05
BANDS_PER_REACH = 4
COMPONENTS = 3


def strongest_components(spectrum: Tensor) -> Tensor:
    """An array's STFT (..., channel, frame, freq) as the whitened principal components of each bin; stereo as it is.

    A cluster of M channels has M^2 parameters, enough on a large array to memorise whichever frames it starts with.
    """
    if spectrum.shape[-3] == 2:
        return spectrum
    points = spectrum.movedim(-1, -3)
    eased = (points * (power(points).sum(-2, keepdim=True) + FLOOR) ** -0.35).to(torch.complex128)
    values, vectors = (part[..., -COMPONENTS:] for part in torch.linalg.eigh(eased @ eased.mH))
    gains = (values / (values[..., -1:] + FLOOR)).clamp_min(1e-6).rsqrt()
    return ((vectors * gains.unsqueeze(-2)).mH.to(points.dtype) @ points).movedim(-3, -1)


def random_clusters(cues: Cues, sources: int, restarts: int, fitting: Fitting) -> Clusters:
    """Section 3.4, with each bin's points drawn in proportion to their weight so that none is silent."""
    cumulative = cues.say.flatten(-3).cumsum(-1)
    draws = fitting.uniform(cumulative.shape[-2], restarts * sources, like=cumulative) * cumulative[..., -1:]
    return ild_ipd.seed(cues, torch.searchsorted(cumulative, draws).unflatten(-1, (restarts, sources)))


def fit_clusters(
    cues: Cues, clusters: Clusters, *, iterations: int, newton: bool, tolerance: float, fitting: Fitting
) -> tuple[Clusters, Tensor]:
    """EM on every restart of every bin, each stopping once its log-likelihood per point gains less than `tolerance`.

    Returns each bin's best restart, and the mean over bins of the best log-likelihood, (..., iteration).
    """
    score = torch.full_like(clusters.weights[..., 0], -torch.inf)
    running, history = torch.ones_like(score, dtype=torch.bool), []
    for iteration in range(1, iterations + 1):
        updated, new_score = ild_ipd.em_step(cues, clusters, newton)
        running, score = running & (new_score - score >= tolerance), new_score
        clusters = Clusters(
            torch.where(running[..., None, None], updated.shapes, clusters.shapes),
            torch.where(running[..., None], updated.weights, clusters.weights),
        )
        history.append(score.amax(-1).mean(-1))
        fitting.tick()
        if iteration % CHECK_EVERY == 0 and iteration < iterations and not running.any():
            break
    best = score.argmax(-1)[..., None, None]
    chosen = Clusters(clusters.shapes.take_along_dim(best.unsqueeze(-1), -3), clusters.weights.take_along_dim(best, -2))
    return chosen, torch.stack(history, -1)


def guide_clusters(
    cues: Cues, clusters: Clusters, reach: int, iterations: int, fitting: Fitting, hold: bool = False
) -> tuple[Clusters, Tensor]:
    """Refit aligned clusters, expecting each source in the frames where the bins within `reach` hear it.

    This mends bins that were misaligned or badly fitted. With `hold` only the weights change. Also returns the
    posteriors (..., freq, source, frame).
    """
    posteriors = ild_ipd.posteriors(cues, clusters)
    # Neighbouring bins have nearly the same neighbours, so the odds are worked out for bands of them.
    width = max(1, reach // BANDS_PER_REACH)
    band = torch.arange(posteriors.shape[-4], device=posteriors.device) // width
    for _ in range(iterations):
        heard = posteriors.new_zeros(*posteriors.shape[:-4], math.ceil(len(band) / width), *posteriors.shape[-2:])
        heard.index_add_(-3, band, posteriors.squeeze(-3))
        heard = neighbour_sum(heard, reach // width).clamp_min_(0).add_(heard, alpha=1 - 1 / width)
        odds = heard.add_(heard.mean(-1, keepdim=True).clamp_min_(1e-3), alpha=DOUBT)
        odds = odds.div_(odds.mean(-1, keepdim=True)).index_select(-3, band)
        clusters, posteriors = ild_ipd.guided_step(cues, clusters, odds.unsqueeze(-3), hold)
        fitting.tick()
    return clusters, posteriors.squeeze(-3)
