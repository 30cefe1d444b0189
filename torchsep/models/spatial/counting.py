"""How many sources are in a room, from how clusterings into more and more of them come out.

A cluster too many splits a source, or takes its reverberation. It then adds no activity of its own that the bands
agree on, follows another cluster, holds few onsets, and is broad or small. Those signs are weighed by a logistic
regression, which was fitted on simulated rooms.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import FLOOR, sounding, summed_power
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.ild_ipd import Clusters
from torchsep.models import reverberation
from torchsep.models.spatial import clustering
from torchsep.models.spatial.ild_ipd import Bins, Schedule, fit_in_stages
from torchsep.models.spatial.noise import noise_cluster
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
    noisy: bool  # whether one of the clusters is steady noise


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

    @functools.cache
    def activities(count: int) -> list[Activity]:
        fits = spread(lambda view: _fit(view, count), views)
        return [
            Activity(
                clusters,
                _in_bands(masks, weights),
                _in_bands(masks, weights * rises),
                bool(noise_cluster(masks, energy, trust)[1]),
            )
            for clusters, masks in fits
        ]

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


def _fit(bins: Bins, count: int) -> tuple[Clusters, Tensor]:
    fitting = Fitting()
    start = functools.partial(clustering.random_clusters, sources=count, restarts=RESTARTS, fitting=fitting)
    return fit_in_stages(bins, start, functools.partial(bins.blind_order, "combined"), SCHEDULE, fitting)[:2]


def _in_bands(masks: Tensor, weights: Tensor) -> Tensor:
    """Masks (freq, cluster, frame) under weights (frame, freq), as (band, cluster, frame)."""
    weighted = (masks * weights.mT.unsqueeze(-2))[LOWEST_BIN:]
    return weighted[: len(weighted) // BAND_BINS * BAND_BINS].unflatten(0, (-1, BAND_BINS)).sum(1) + FLOOR


def _signs(activity: Activity, more: Activity) -> Signs:
    (shapes, weights), sound, onsets, _ = activity
    count, envelopes = onsets.shape[1], onsets.sum(0)
    likeness = []
    for lag in range(LAGS):
        later, earlier = (
            normalize(shifted - shifted.mean(-1, keepdim=True), dim=-1)
            for shifted in (envelopes[:, lag:], envelopes[:, : envelopes.shape[-1] - lag])
        )
        likeness.append(float((later @ earlier.mT).fill_diagonal_(-1).max()))
    share = (envelopes.sum(-1) / sound.sum((0, 2))).min() / (envelopes.sum() / sound.sum())
    pattern, narrowness = _patterns(more.onsets)[count - 2], shapes[LOWEST_BIN:].square().sum(-1).mean(0)
    return Signs(
        float(pattern.clamp_min(1e-4).log()),
        max(likeness),
        likeness[0],
        float(share),
        float(narrowness.min() / narrowness.max()),
        count * float(weights[LOWEST_BIN:].mean(0).min()),
    )


def _patterns(activity: Tensor) -> Tensor:
    """The strengths, from the greatest, of the ways in which the clusters' shares vary alike in different bands."""
    steady = activity.sum(1, keepdim=True) * (activity.sum(-1, keepdim=True) / activity.sum((1, 2), keepdim=True))
    varying, pooled = activity - steady, (activity - steady).sum(0)
    between = pooled @ pooled.mT - (varying @ varying.mT).sum(0)
    return torch.linalg.eigvalsh(between).flip(0) / activity.sum((0, 1)).square().sum()
