"""State posteriors, for independent frames and for independent Markov chains that are observed together."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchsep.kernels.fused import fusable

# Odds further than this under the best are raised to it, which keeps slow denormal numbers out of the sums.
MIN_LOG_ODDS = -40.0


def normalised(log_odds: Tensor) -> tuple[Tensor, Tensor]:
    """Softmax and log-sum-exp over the last axis. It overwrites its argument."""
    best = log_odds.amax(-1, keepdim=True)
    relative = log_odds.sub_(best).clamp_min_(MIN_LOG_ODDS).exp_()
    total = relative.sum(-1, keepdim=True)
    return relative.div_(total), (best + total.log()).squeeze(-1)


def smoothed(
    evidence: Callable[[slice], Tensor], blocks: Sequence[slice], initial: Tensor, transitions: Sequence[Tensor]
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """The forward-backward algorithm. Yields each block, last first, with its posteriors and log-likelihood (...).

    `evidence` gives a block's log-likelihoods (..., frame, joint state), `initial` is (..., 1, joint state), and each
    chain has a matrix (from, to). Only the prediction at each block's start is kept; the rest is computed again.

    A recursion would launch work on a GPU for every frame, so it runs on the host, a block's evidence at a time.
    """
    if (device := initial.device).type != "cpu":
        chains = [matrix.cpu() for matrix in transitions]
        for frames, *results in smoothed(lambda block: evidence(block).cpu(), blocks, initial.cpu(), chains):
            yield frames, results[0].to(device), results[1].to(device)
        return
    if len(blocks) == len(transitions) == 1 and transitions[0].ndim == 2:
        likelihoods, offsets = normalised(evidence(blocks[0]))
        posteriors, score = chain_posteriors(likelihoods, initial.squeeze(-2), transitions[0])
        yield blocks[0], posteriors, score + offsets.sum(-1)
        return
    starts = [initial.squeeze(-2)]
    for frames in blocks[:-1]:
        starts.append(_forward(normalised(evidence(frames))[0], starts[-1], transitions)[1])
    future = None
    for frames, start in zip(reversed(blocks), reversed(starts), strict=True):
        likelihoods, offsets = normalised(evidence(frames))
        posteriors, _, score = _forward(likelihoods, start, transitions)
        future = _backward(posteriors, likelihoods, future, transitions)
        yield frames, posteriors, score + offsets.sum(-1)


@fusable
def chain_posteriors(likelihoods: Tensor, initial: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor]:
    """For one chain, from likelihoods (..., frame, state): the posteriors and the log-likelihood (...)."""
    posteriors, _, score = _forward(likelihoods, initial, [transitions])
    _backward(posteriors, likelihoods, None, [transitions])
    return posteriors, score


def _backward(filtered: Tensor, likelihoods: Tensor, future: Tensor | None, transitions: Sequence[Tensor]) -> Tensor:
    """Turn filtered beliefs into posteriors, in place, and return what these frames tell the earlier ones."""
    reverse, futures = [matrix.mT for matrix in transitions], []
    future = torch.ones_like(likelihoods[..., 0, :]) if future is None else future
    for frame in reversed(likelihoods.unbind(-2)):
        futures.append(future)
        future = _advance(frame * future, reverse)
        future = future.div_(future.amax(-1, keepdim=True))
    filtered *= torch.stack(futures[::-1], -2)
    filtered /= filtered.sum(-1, keepdim=True)
    return future


def _forward(likelihoods: Tensor, prediction: Tensor, transitions: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    filtered, totals = [], []
    for frame in likelihoods.unbind(-2):
        belief = prediction * frame
        totals.append(belief.sum(-1, keepdim=True))
        filtered.append(belief.div_(totals[-1]))
        prediction = _advance(filtered[-1], transitions)
    return torch.stack(filtered, -2), prediction, torch.cat(totals, -1).log().sum(-1)


def _advance(belief: Tensor, transitions: Sequence[Tensor]) -> Tensor:
    """One step of every chain. Each product moves its chain's axis last, so the order is restored in the end."""
    if len(transitions) == 1 and transitions[0].ndim == 2:
        return belief @ transitions[0]
    for matrix in transitions:
        belief = (belief.unflatten(-1, (matrix.shape[-1], -1)).mT @ matrix).flatten(-2)
    return belief
