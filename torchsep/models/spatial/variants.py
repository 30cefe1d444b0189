"""Several clusterings of one mixture, which differ in their start, their number of clusters or the points' weights.

A CPU gives each to a thread. A GPU fits them as one batch, in which those with fewer clusters are padded.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.constants import uploaded
from torchsep.kernels.parallel import spread
from torchsep.kernels.spatial.ild_ipd import Clusters, Cues
from torchsep.models.spatial.clustering import without_padding
from torchsep.models.spatial.ild_ipd import Bins, Schedule, fit_in_stages
from torchsep.runtime.fitting import Fitting

# What `fit_in_stages` returns.
Fit = tuple[Clusters, Tensor, dict[str, Tensor]]
Order = Callable[[Bins, Clusters, Tensor], Tensor]


class Variant(NamedTuple):
    bins: Bins  # those of all variants differ at most in their `noise`
    clusters: int
    start: Callable[[Cues], Clusters]


def fit_variants(
    variants: Sequence[Variant], order: Order, schedule: Schedule, fitting: Fitting, align_last: bool = False
) -> list[Fit]:
    def fit(bins: Bins, start: Callable[[Cues], Clusters], fitting: Fitting) -> Fit:
        return fit_in_stages(bins, start, partial(order, bins), schedule, fitting, align_last)

    if len(variants) == 1 or variants[0].bins.spectrum.is_cpu:
        return spread(lambda variant: fit(variant.bins, variant.start, fitting), variants)
    bins = _stacked(variants)
    (shapes, weights), masks, histories = fit(
        bins, partial(_start_all, variants, bins.present), fitting.counting(len(variants))
    )
    return [
        (
            Clusters(shapes[index, ..., :count, :], weights[index, ..., :count]),
            masks[index, ..., :count, :],
            {label: history[index] for label, history in histories.items()},
        )
        for index, (_, count, _) in enumerate(variants)
    ]


def _stacked(variants: Sequence[Variant]) -> Bins:
    """With the variants along a new first axis."""
    first, counts = variants[0].bins, torch.tensor([variant.clusters for variant in variants])

    def repeated(values: Tensor) -> Tensor:
        return values.expand(len(variants), *values.shape)

    present = torch.arange(int(counts.max())) < counts.view(-1, *[1] * first.live.ndim)
    noises = [variant.bins.noise for variant in variants if variant.bins.noise is not None]
    return replace(
        first,
        spectrum=repeated(first.spectrum),
        live=repeated(first.live),
        basis=None if first.basis is None else repeated(first.basis),
        noise=torch.stack(noises) if noises else None,
        present=None if present.all() else uploaded(present, first.spectrum),
    )


def _start_all(variants: Sequence[Variant], present: Tensor | None, cues: Cues) -> Clusters:
    """Each variant's start on its cues. Padding repeats its first cluster, so that every shape is a valid one."""
    most, shapes, weights = max(variant.clusters for variant in variants), [], []
    for index, variant in enumerate(variants):
        start, spare = variant.start(Cues(cues.features[index], cues.weights[index])), most - variant.clusters
        shapes.append(torch.cat([start.shapes, *[start.shapes[..., :1, :]] * spare], -2))
        weights.append(torch.cat([start.weights, *[start.weights[..., :1]] * spare], -1))
    return without_padding(Clusters(torch.stack(shapes), torch.stack(weights)), present)
