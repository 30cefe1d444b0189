"""How many sources are in a room, from how clusterings into more and more of them come out.

A cluster too many splits a source, or takes its reverberation. It then adds no activity of its own that the bands
agree on, follows another cluster, holds few onsets, and is broad or small. Those signs are weighed by a logistic
regression, which was fitted on simulated rooms.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import FLOOR, sounding, summed_power
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.models import reverberation
from torchsep.models.spatial import clustering
from torchsep.models.spatial.ild_ipd import Bins, Schedule
from torchsep.models.spatial.noise import noise_cluster
from torchsep.models.spatial.variants import Fit, Variant, fit_variants
from torchsep.runtime.fitting import Fitting

RATE, WINDOW_MS, LOWEST_BIN, BAND_BINS = 10_000, 128, 12, 37
SCHEDULE, RESTARTS = Schedule(guided_iterations=15, iterations=0), 2
# A cluster that is only another's echo follows it within LAGS frames. A point that is no onset has BETWEEN_ONSETS of an
# onset's weight.
LAGS, BETWEEN_ONSETS = 5, 0.1
# A logistic regression gives the log odds that there are at least k sources. WEIGHTS are for the `Signs`, DELAYS is
# added if k delays stand out, and BIAS is the constant.
WEIGHTS, DELAYS, BIAS = (0.7, -12.07, 7.93, 3.31, 15.18, 6.02), 1.77, -16.97
# The regression was fitted on FULL_SECONDS of sound. In a shorter recording the delays count for more, by up to SHORT
# in log odds.
FULL_SECONDS, SHORT = 10, 3.0
# The search ends at a count that is this much less likely than the best, in nats.
HOPELESS = 3.0
# A GPU clusters into these numbers of sources at once. Most rooms need no more than the first group.
COUNTS_AT_ONCE = ([2, 3, 4, 5, 6], [7], [8, 9])


class Signs(NamedTuple):
    """Of a clustering into k sources."""

    pattern: float  # the log strength of the last pattern of activity that k sources need, in a clustering into k + 1
    following: float  # the highest correlation of two clusters' onsets, at any lag
    together: float  # the same at no lag
    onsets: float  # the least share of onsets in a cluster, relative to their share in all
    narrowness: float  # of the broadest cluster, relative to the narrowest
    size: float  # of the smallest cluster, relative to their mean


class Activity(NamedTuple):
    clusters: Clusters
    sound: Tensor  # (band, cluster, frame)
    onsets: Tensor
    noisy: Tensor  # whether one of the clusters is steady noise


def count_probabilities(waveform: Tensor, sample_rate: float, delays: int, most: int) -> Tensor:
    """The probabilities (count,) of 1, 2, ... sources in (channel, sample), in which this many `delays` stand out."""
    rate = min(RATE, sample_rate)
    waveform = resample(waveform, sample_rate, rate)
    waveform = waveform / waveform.std().clamp_min(FLOOR)
    dry = waveform - reverberation.late_waveform(waveform, rate, None, 2, 1, Fitting())[0]
    spectrum = Stft.lasting(WINDOW_MS, rate, 0.75).analyse(dry)
    energy = summed_power(spectrum.unbind(-3)) + FLOOR
    bins = Bins(spectrum, rate, sounding(energy), slice(None, None, 2)).against_noise(clustering.COMPONENTS)
    assert bins.noise is not None
    trust = energy / (energy + len(spectrum) * bins.noise)
    rises = (1 - pad(energy[:-2], (0, 0, 2, 0)) / energy).clamp_min(0)
    # The second view hears mostly onsets, so its clusters err in other ways.
    attention = trust * (rises + BETWEEN_ONSETS) / (1 + BETWEEN_ONSETS) + FLOOR
    views = bins, replace(bins, noise=energy / len(spectrum) * (1 / attention - 1).clamp_min(0))
    weights = trust * (energy / energy.mean(0)) ** 0.25

    def activity(fit: Fit) -> Activity:
        clusters, masks, _ = fit
        noisy = noise_cluster(masks, energy, trust)[1]
        return Activity(clusters, _in_bands(masks, weights), _in_bands(masks, weights * rises), noisy)

    found = dict[int, list[Activity]]()

    def activities(count: int) -> list[Activity]:
        if count not in found:
            counts = [count] if spectrum.is_cpu else next((x for x in COUNTS_AT_ONCE if count in x), [count])
            variants = [Variant(view, n, _random_start(n)) for n in counts for view in views]
            fits = fit_variants(variants, lambda view, *fit: view.blind_order("combined", *fit), SCHEDULE, Fitting())
            each = iter(spread(activity, fits))
            found.update({n: [next(each) for _ in views] for n in counts})
        return found[count]

    scores, doubt = [0.0], SHORT * max(0, 1 - waveform.shape[-1] / rate / FULL_SECONDS)
    while (count := len(scores) + 1) <= most and scores[-1] > max(scores) - HOPELESS:
        signs = [_signs(*pair) for pair in zip(activities(count), activities(count + 1), strict=True)]
        log_odds = float(torch.tensor(signs).mean(0) @ torch.tensor(WEIGHTS))
        log_odds += BIAS + (DELAYS + doubt if count <= delays else -doubt)
        scores.append(scores[-1] + log_odds)
    # A fan or a hum that has a cluster to itself is no source.
    places = [
        index - (index > 0 and all(activity.noisy for activity in activities(index + 1)))
        for index in range(len(scores))
    ]
    return torch.zeros(len(scores)).index_add_(0, torch.tensor(places), torch.tensor(scores).softmax(0))


def _random_start(count: int) -> Callable[[Cues], Clusters]:
    return functools.partial(clustering.random_clusters, sources=count, restarts=RESTARTS, fitting=Fitting())


def _in_bands(masks: Tensor, weights: Tensor) -> Tensor:
    """Masks (freq, cluster, frame) under weights (frame, freq), as (band, cluster, frame)."""
    weighted = (masks * weights.mT.unsqueeze(-2))[LOWEST_BIN:]
    return weighted[: len(weighted) // BAND_BINS * BAND_BINS].unflatten(0, (-1, BAND_BINS)).sum(1) + FLOOR


def _signs(activity: Activity, more: Activity) -> Signs:
    (shapes, weights), sound, onsets, _ = activity
    count, envelopes = onsets.shape[1], onsets.sum(0)
    likeness = []
    for lag in range(LAGS):
        pair = torch.stack([envelopes[:, lag:], envelopes[:, : envelopes.shape[-1] - lag]])
        later, earlier = normalize(pair - pair.mean(-1, keepdim=True), dim=-1)
        likeness.append(later @ earlier.mT)
    correlations = torch.stack(likeness)
    correlations.diagonal(dim1=-2, dim2=-1).fill_(-1)
    share = (envelopes.sum(-1) / sound.sum((0, 2))).min() / (envelopes.sum() / sound.sum())
    pattern, narrowness = _patterns(more.onsets)[count - 2], shapes[LOWEST_BIN:].square().sum(-1).mean(0)
    signs = (
        pattern.clamp_min(1e-4).log(),
        correlations.max(),
        correlations[0].max(),
        share,
        narrowness.min() / narrowness.max(),
        count * weights[LOWEST_BIN:].mean(0).min(),
    )
    return Signs(*torch.stack(signs).tolist())


def _patterns(activity: Tensor) -> Tensor:
    """The strengths, from the greatest, of the ways in which the clusters' shares vary alike in different bands."""
    steady = activity.sum(1, keepdim=True) * (activity.sum(-1, keepdim=True) / activity.sum((1, 2), keepdim=True))
    varying, pooled = activity - steady, (activity - steady).sum(0)
    between = pooled @ pooled.mT - (varying @ varying.mT).sum(0)
    return torch.linalg.eigvalsh(between).flip(0) / activity.sum((0, 1)).square().sum()
