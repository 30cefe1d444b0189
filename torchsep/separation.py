"""The result of a separation, and how a stack's outcome becomes one."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchsep.kernels.assignment import reorder
from torchsep.methods.layer import Outcome
from torchsep.plan import Plan
from torchsep.spatial.delays import locate, order_left_to_right


@dataclass(frozen=True, eq=False)
class Separation:
    """What `separate` found. Tensors are on the device that did the work, and lead with the input's batch axis.

    Attributes:
        images: (..., source, channel, sample); they sum over sources to the input.
        names: One name per source.
        method: The method that ran; never "auto".
        mixing: (..., channel, source) gains or (..., channel, source, freq) responses, with unit columns.
        pans: (..., source), from -1 (hard left) to 1, by the levels in the first and last channel.
        delays: (..., source), the seconds by which a source reaches the last channel before the first.
        variance: (..., source, frame, freq), the posterior variance of each source's STFT, in the input's units.
        log_likelihoods: For each layer, such as "1.mnmf", the mean log-likelihood per time-frequency point before
            each iteration, (..., iteration), for the input scaled to unit power.
        config: The resolved config, with every option spelled out.
    """

    images: Tensor = field(repr=False)
    names: list[str]
    method: str
    mixing: Tensor = field(repr=False)
    pans: Tensor
    delays: Tensor
    variance: Tensor = field(repr=False)
    log_likelihoods: dict[str, Tensor] = field(repr=False)
    config: dict[str, Any] = field(repr=False)


def assemble(outcome: Outcome, level: Tensor, plan: Plan, keep_order: bool) -> Separation:
    """Return to the input's `level` (..., 1, 1), with the sources left to right unless the caller set their order."""
    mixture = outcome.mixture
    assert mixture is not None
    batch = mixture.waveform.shape[:-2]
    images, variance = mixture.images(outcome.estimate), outcome.estimate.variance
    # Rounding leaves a little over; sharing it out makes the sum as exact as the precision allows.
    images += (mixture.waveform - images.sum(-3)).unsqueeze(-3) / mixture.sources
    mixing, covariances = (
        x.expand(*batch, -1, -1, -1) for x in (mixture.spatial.vectors(), mixture.spatial.covariances())
    )
    # Later layers may have moved two close sources past each other.
    if mixture.spatial.per_frequency and not keep_order:
        order = order_left_to_right(covariances, mixture.sample_rate)
        images, variance, covariances = (reorder(x, order) for x in (images, variance, covariances))
        mixing = mixing.take_along_dim(order[..., None, :, None], -2)
    pans, delays = locate(covariances, mixture.sample_rate)
    level = level.unsqueeze(-1)
    return Separation(
        images=images * level,
        names=[f"source_{number}" for number in range(1, mixture.sources + 1)],
        method=plan.name,
        mixing=mixing.squeeze(-1),
        pans=pans,
        delays=delays,
        variance=variance * level.square(),
        log_likelihoods=outcome.histories,
        config=plan.config,
    )
