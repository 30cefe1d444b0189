"""Clustering the level and phase differences in every frequency bin (El Chami 2009)."""

import math

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, frame_weights, power, running_sum
from torchsep.kernels.signal.neighbourhood import neighbour_sum
from torchsep.kernels.spatial import demixing, ild_ipd, packed
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.runtime.fitting import Fitting

# Asking whether all bins have stopped makes a GPU wait, so it is asked only this often.
CHECK_EVERY = 10
# The prior that a source keeps in a frame where the neighbouring bins do not hear it.
PRIOR_FLOOR = 0.05
BANDS_PER_REACH = 4
# When clusters are held, a source that no bin hears keeps the prior ABSENT. What the whole band hears of a source
# counts with the exponent WHOLE_BAND.
ABSENT, WHOLE_BAND, FOLLOWING_ITERATIONS = 0.005, 0.2, 10
COMPONENTS = 3
# The weight of a cluster that only pads a batch. Zero would make its precision infinite.
PADDING_WEIGHT = 1e-20


def whitener(spectrum: Tensor) -> Tensor:
    """From an STFT (..., channel, frame, freq) to the whitened principal components of each bin, weakest first."""
    points = demixing.by_bin(spectrum)
    eased = (points * (power(points).sum(-2, keepdim=True) + FLOOR) ** -0.35).to(torch.complex128)
    values, vectors = torch.linalg.eigh(eased @ eased.mH)
    gains = (values / (values[..., -1:] + FLOOR)).clamp_min(1e-6).rsqrt()
    return (vectors * gains.unsqueeze(-2)).mH.to(points.dtype).resolve_conj().movedim(-3, -1).contiguous()


def strongest_components(spectrum: Tensor, sources: int, most: int = COMPONENTS) -> Tensor | None:
    """The rows of an array's `whitener` in which its points are clustered; None for two channels.

    Between close microphones the weak components hold only noise, which whitening would make as loud as the talkers.
    """
    if spectrum.shape[-3] == 2:
        return None
    return whitener(spectrum)[..., -min(max(sources, 2), most) :, :, :]


def random_clusters(cues: Cues, sources: int, restarts: int, fitting: Fitting) -> Clusters:
    """Section 3.4, with each bin's points drawn in proportion to their weight so that none is silent."""
    cumulative = running_sum(cues.weights.flatten(-3))
    draws = fitting.uniform(cumulative.shape[-2], restarts * sources, like=cumulative) * cumulative[..., -1:]
    return ild_ipd.seed(cues, torch.searchsorted(cumulative, draws).unflatten(-1, (restarts, sources)))


def without_padding(clusters: Clusters, present: Tensor | None) -> Clusters:
    """With next to no weight for the clusters that are not `present` (..., source)."""
    if present is None:
        return clusters
    return clusters._replace(weights=torch.where(present[..., None, None, :], clusters.weights, PADDING_WEIGHT))


def fit_clusters(
    cues: Cues,
    clusters: Clusters,
    *,
    iterations: int,
    newton: bool,
    tolerance: float,
    fitting: Fitting,
    present: Tensor | None = None,
) -> tuple[Clusters, Tensor]:
    """EM on every restart of every bin, each stopping once its log-likelihood per point gains less than `tolerance`.

    Returns each bin's best restart, and the mean over bins of the best log-likelihood, (..., iteration). Clusters that
    are not `present` (..., source) stay empty.
    """
    score = torch.full_like(clusters.weights[..., 0], -torch.inf)
    running, history = torch.ones_like(score, dtype=torch.bool), []
    for iteration in range(1, iterations + 1):
        updated, new_score = ild_ipd.cluster_step(cues, clusters, newton)
        updated = without_padding(updated, present)
        running, score = running & (new_score - score >= tolerance), new_score
        clusters = Clusters(
            torch.where(running[..., None, None], updated.shapes, clusters.shapes),
            torch.where(running[..., None], updated.weights, clusters.weights),
        )
        history.append(score)
        fitting.tick()
        if iteration % CHECK_EVERY == 0 and iteration < iterations and not running.any():
            break
    best = score.argmax(-1)[..., None, None]
    chosen = Clusters(clusters.shapes.take_along_dim(best.unsqueeze(-1), -3), clusters.weights.take_along_dim(best, -2))
    return chosen, torch.stack(history).amax(-1).mean(-1).movedim(0, -1)


def guide_clusters(
    cues: Cues,
    clusters: Clusters,
    live: Tensor,
    reach: int,
    iterations: int,
    fitting: Fitting,
    present: Tensor | None = None,
) -> tuple[Clusters, Tensor]:
    """Refit aligned clusters, expecting each source in the frames where the bins within `reach` hear it.

    This mends bins that were misaligned or badly fitted. Also returns the posteriors (..., freq, source, frame).
    `live` (..., frame) marks the frames that are not silence.
    """
    width, mean = _band_width(reach), frame_weights(live[..., None, None, :], cues.features)
    # Under equal priors, a step's sums are those of the plain posteriors.
    frame_priors = cues.features.new_ones(
        math.ceil(cues.features.shape[-3] / width), clusters.weights.shape[-1], live.shape[-1]
    )
    sums = ild_ipd.guided_step(cues, clusters, frame_priors.expand(*cues.features.shape[:-3], -1, -1, -1), width)[1]
    before = clusters
    for _ in range(iterations):
        heard = _heard_nearby(sums, reach)
        frame_priors = heard.add_((heard @ mean).clamp_min_(1e-3), alpha=PRIOR_FLOOR)
        frame_priors /= frame_priors @ mean
        before, (clusters, sums) = clusters, ild_ipd.guided_step(cues, clusters, frame_priors, width)
        clusters = without_padding(clusters, present)
        fitting.tick()
    return clusters, ild_ipd.posteriors(cues, before, ild_ipd.for_each_bin(frame_priors, width, cues)).squeeze(-3)


def agreement(cues: Cues, clusters: Clusters, live: Tensor, reach: int) -> Tensor:
    """How well the bins agree on who sounds when: their log-likelihood (...) under the priors of a wide band around."""
    width = _band_width(4 * reach)
    heard = _heard_nearby(ild_ipd.band_sums(ild_ipd.posteriors(cues, clusters), width), 4 * reach)
    frame_priors = (heard / heard.sum(-2, keepdim=True) + 0.02) ** 3
    frame_priors /= frame_priors @ frame_weights(live[..., None, None, :], heard)
    frame_priors = ild_ipd.for_each_bin(frame_priors, width, cues)
    return ild_ipd.log_likelihood(cues, clusters, frame_priors).sum((-2, -1))


def follow_clusters(cues: Cues, shapes: Tensor, reach: int) -> Tensor:
    """The posteriors (..., freq, source, frame) of clusters that were fitted to other audio, and stay as they are.

    A source may be silent throughout, so its priors are not set against its own mean, and the whole band counts too.
    """
    clusters = Clusters(shapes, torch.ones_like(shapes[..., 0]))
    posteriors = ild_ipd.posteriors(cues, clusters)
    for _ in range(FOLLOWING_ITERATIONS):
        posteriors = ild_ipd.posteriors(cues, clusters, priors_from_neighbours(cues, posteriors, reach))
    return posteriors.squeeze(-3)


def priors_from_neighbours(cues: Cues, posteriors: Tensor, reach: int, over_time: Tensor | None = None) -> Tensor:
    """Frame priors for `expect`, from what nearby bins and the whole band hear, times any (..., source, frame)."""
    width = _band_width(reach)
    heard = _heard_nearby(ild_ipd.band_sums(posteriors, width), reach)
    heard /= heard.sum(-2, keepdim=True)
    priors = (heard + ABSENT) * (heard.mean(-3, keepdim=True) + ABSENT) ** WHOLE_BAND
    return ild_ipd.for_each_bin(priors if over_time is None else priors * over_time.unsqueeze(-3), width, cues)


def _band_width(reach: int) -> int:
    """Neighbouring bins have nearly the same neighbours, so what they hear is worked out for bands of them."""
    return max(1, reach // BANDS_PER_REACH)


def _heard_nearby(sums: Tensor, reach: int) -> Tensor:
    """From the bands' sums of posteriors (..., band, source, frame), those within `reach` bins."""
    width = _band_width(reach)
    return neighbour_sum(sums, reach // width).clamp_min_(0).add_(sums, alpha=1 - 1 / width)


def masked_shapes(spectrum: Tensor, masks: Tensor) -> Tensor:
    """The scatter (..., freq, source, M^2) of the points' directions under masks (..., freq, source, frame)."""
    points = demixing.by_bin(spectrum)
    directions = points * (power(points).sum(-2, keepdim=True) + FLOOR**2).rsqrt()
    turned = directions.mH.resolve_conj()
    products = [packed.pack((directions * mask) @ turned) for mask in masks.split(1, -2)]
    return packed.conditioned(torch.stack(products, -2), ild_ipd.LOADING)
