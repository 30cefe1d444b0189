"""How many sources are in a room, from how clusterings into more and more of them come out.

A cluster too many splits a source, or takes its reverberation. It then adds no activity of its own that the bands
agree on, follows another cluster, holds few onsets, and is broad or small. Noise makes a cluster too many look more
like a source. Those signs are weighed by a logistic regression, which `experiments.counting` fits on simulated rooms.
"""

import functools
from collections.abc import Callable, Mapping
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
# Reverberation is taken out by a filter of the usual size for two channels, and of this many times that for an array.
ARRAY_FILTER = 2
# The regression was fitted on FULL_SECONDS of sound. In a shorter recording the delays count for more, by up to SHORT
# in log odds.
FULL_SECONDS, SHORT = 10, 3.0
# Even in a quiet room, up to this share of the points lies at the noise floor. Any more is a sign of noise.
QUIET_SHARE = 0.4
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


class Clusterings:
    """Of one recording (channel, sample), in which this many `delays` stand out. Each is fitted when it is needed."""

    def __init__(self, waveform: Tensor, sample_rate: float, delays: int) -> None:
        rate, self.delays, self.array = min(RATE, sample_rate), delays, len(waveform) > 2
        waveform = resample(waveform, sample_rate, rate)
        waveform = waveform / waveform.std().clamp_min(FLOOR)
        size = ARRAY_FILTER if self.array else 1
        dry = waveform - reverberation.late_waveform(waveform, rate, None, 2, 1, Fitting(), size=size)[0]
        spectrum = Stft.lasting(WINDOW_MS, rate, 0.75).analyse(dry)
        self.energy = energy = summed_power(spectrum.unbind(-3)) + FLOOR
        bins = Bins(spectrum, rate, sounding(energy), slice(None, None, 2)).against_noise(clustering.COMPONENTS)
        assert bins.noise is not None
        self.trust = energy / (energy + len(spectrum) * bins.noise)
        self.rises = (1 - pad(energy[:-2], (0, 0, 2, 0)) / energy).clamp_min(0)
        # The second view hears mostly onsets, so its clusters err in other ways.
        attention = self.trust * (self.rises + BETWEEN_ONSETS) / (1 + BETWEEN_ONSETS) + FLOOR
        self.views = bins, replace(bins, noise=energy / len(spectrum) * (1 / attention - 1).clamp_min(0))
        self.weights = self.trust * (energy / energy.mean(0)) ** 0.25
        self.noise = max(0, 1 - float(self.trust.mean()) - QUIET_SHARE)
        self.found = dict[int, list[Activity]]()

    def features(self, count: int) -> dict[str, float]:
        """What tells whether there are at least `count` sources. An array's signs have weights of their own too."""
        each = [_signs(*pair) for pair in zip(self._activities(count), self._activities(count + 1), strict=True)]
        shared = dict(zip(Signs._fields, torch.tensor(each).mean(0).tolist(), strict=True))
        shared |= {"delays": float(count <= self.delays), "noise": self.noise, "count": count, "bias": 1}
        return shared | {f"array {name}": value * self.array for name, value in shared.items()}

    def has_noise(self, count: int) -> bool:
        """Whether one of this many clusters holds a fan or a hum."""
        return all(activity.noisy for activity in self._activities(count))

    def _activities(self, count: int) -> list[Activity]:
        if count not in self.found:
            counts = [count] if self.energy.is_cpu else next((x for x in COUNTS_AT_ONCE if count in x), [count])
            variants = [Variant(view, n, _random_start(n)) for n in counts for view in self.views]
            fits = fit_variants(variants, lambda view, *fit: view.blind_order("combined", *fit), SCHEDULE, Fitting())
            each = iter(spread(self._activity, fits))
            self.found.update({n: [next(each) for _ in self.views] for n in counts})
        return self.found[count]

    def _activity(self, fit: Fit) -> Activity:
        clusters, masks, _ = fit
        noisy = noise_cluster(masks, self.energy, self.trust)[1]
        return Activity(clusters, _in_bands(masks, self.weights), _in_bands(masks, self.weights * self.rises), noisy)


def count_probabilities(
    waveform: Tensor, sample_rate: float, delays: int, most: int, weights: Mapping[str, float]
) -> Tensor:
    """The probabilities (count,) of 1, 2, ... sources in (channel, sample), in which this many `delays` stand out.

    The `weights` of the features give the log odds of each count against the one before.
    """
    clusterings, scores = Clusterings(waveform, sample_rate, delays), [0.0]
    doubt = SHORT * max(0, 1 - waveform.shape[-1] / sample_rate / FULL_SECONDS)
    while (count := len(scores) + 1) <= most and scores[-1] > max(scores) - HOPELESS:
        log_odds = sum(weights[name] * value for name, value in clusterings.features(count).items())
        scores.append(scores[-1] + log_odds + (doubt if count <= delays else -doubt))
    # A fan or a hum that has a cluster to itself is no source.
    places = [index - (index > 0 and clusterings.has_noise(index + 1)) for index in range(len(scores))]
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
