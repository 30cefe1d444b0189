"""Gaussians of log power spectra that mix by their maximum (Roweis 2000; Rapaport 2011, section 2.2).

In a joint state each bin belongs to the source with the greatest mean there, and has that source's mean and variance.
These do not depend on the frame, so the likelihoods of all joint states are two matrix products.

    logs (..., frame, freq)    each model's weights (state,), and means and variances (state, freq)
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsep.kernels.blocks import product_blocks
from torchsep.kernels.codebooks.factorial import joint_log_prior, rows
from torchsep.kernels.planes import add_up
from torchsep.kernels.spectral import markov


def dominant(means: Sequence[Tensor], variances: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The loudest source's index, mean and variance, each (joint state, freq). The first source changes slowest."""
    source, mean, variance = torch.zeros_like(means[0], dtype=torch.int8), means[0], variances[0]
    for index, (source_mean, spread) in enumerate(zip(means[1:], variances[1:], strict=True), 1):
        louder = source_mean > mean.unsqueeze(-2)
        source, mean, variance = (
            torch.where(louder, new, old.unsqueeze(-2)).flatten(0, 1)
            for new, old in ((torch.full_like(source[:1], index), source), (source_mean, mean), (spread, variance))
        )
    return source, mean, variance


def masks(
    logs: Tensor,
    weights: Sequence[Tensor],
    means: Sequence[Tensor],
    variances: Sequence[Tensor],
    transitions: Sequence[Tensor] | None,
    temperature: float,
    hard: bool,
) -> tuple[Tensor, Tensor]:
    """The masking signals of eq. 2.1, (..., source, frame, freq), and the log-likelihood (...).

    With `hard` they are those of each frame's likeliest joint state, and otherwise the mean over joint states.
    """
    source, mean, variance = dominant(means, variances)
    precision, log_prior = variance.reciprocal(), joint_log_prior(weights)
    slope = mean * precision
    constant = (mean * slope + (2 * math.pi * variance).log()).sum(-1)

    def evidence(frames: slice) -> Tensor:
        observed = logs[..., frames, :]
        return (
            (observed.square() @ precision.mT)
            .add_(observed @ slope.mT, alpha=-2)
            .add_(constant)
            .mul_(-0.5 / temperature)
        )

    def posteriors() -> Iterator[tuple[slice, Tensor, Tensor]]:
        blocks = product_blocks(logs, len(mean))
        if transitions is not None:
            yield from markov.smoothed(evidence, blocks, log_prior.exp(), transitions)
            return
        for frames in blocks:
            posterior, scores = markov.normalised(evidence(frames).add_(log_prior))
            yield frames, posterior, scores.sum(-1)

    found, scores = logs.new_empty(*logs.shape[:-2], len(means), *logs.shape[-2:]), []
    for frames, posterior, score in posteriors():
        scores.append(score * temperature)
        for index in range(len(means)):
            table = (source == index).to(logs)
            found[..., index, frames, :] = rows(table, posterior.argmax(-1)) if hard else posterior @ table
    return found, add_up(scores)
