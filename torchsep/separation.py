"""The result of a separation, and how a stack's outcome becomes one."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.nn.functional import normalize

from torchsep import songs
from torchsep.audio.resampling import widen
from torchsep.audio.spans import Spans
from torchsep.files.names import distinct
from torchsep.kernels.assignment import reorder
from torchsep.kernels.planes import FLOOR
from torchsep.methods.layer import Outcome
from torchsep.methods.mixture import Mixture
from torchsep.plan import Plan
from torchsep.spatial.delays import locate, order_left_to_right
from torchsep.spatial.models import Anywhere, RankOne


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
        vocal_spans: From a voice method, the (start, end) pairs in seconds that it was given or found; a list of them
            for each item of a batch.
        vocal_scores: (..., tick), every 10 ms, positive within those spans and rising with the evidence for singing.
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
    vocal_spans: Spans | list[Spans] | None = field(default=None, repr=False)
    vocal_scores: Tensor | None = field(default=None, repr=False)


def assemble(outcome: Outcome, waveform: Tensor, sample_rate: float, level: Tensor, plan: Plan) -> Separation:
    """Return to the rate of the input's `waveform`, which has unit power, and to its `level` (..., 1, 1).

    The sources go left to right unless the caller set their order.
    """
    mixture = outcome.mixture
    assert mixture is not None
    images, variance = mixture.images(outcome.estimate), outcome.estimate.variance
    spatial = mixture.spatial
    if isinstance(spatial, Anywhere):
        spatial = RankOne(normalize(images.norm(dim=-1).mT + FLOOR, dim=-2).unsqueeze(-1))
    if mixture.sample_rate != sample_rate:
        images = widen(images, mixture.sample_rate, waveform, sample_rate)
    # Rounding leaves a little over; sharing it out makes the sum as exact as the precision allows.
    images += images.sum(-3).sub_(waveform).div_(-mixture.sources).unsqueeze(-3)
    mixing, covariances = (
        x.expand(*waveform.shape[:-2], -1, -1, -1) for x in (spatial.vectors(), spatial.covariances())
    )
    # Later layers may have moved two close sources past each other.
    if spatial.per_frequency and not mixture.ordered:
        order = order_left_to_right(covariances, mixture.sample_rate)
        images, variance, covariances = (reorder(x, order) for x in (images, variance, covariances))
        mixing = mixing.take_along_dim(order[..., None, :, None], -2)
    pans, delays = locate(covariances, mixture.sample_rate)
    level = level.unsqueeze(-1)
    return Separation(
        images=images.mul_(level),
        names=list(songs.NAMES) if plan.song else _names(mixture),
        method=plan.name,
        mixing=mixing.squeeze(-1),
        pans=pans,
        delays=delays,
        variance=variance * level.square(),
        log_likelihoods=outcome.histories,
        config=plan.config,
        vocal_scores=mixture.vocal,
    )


def _names(mixture: Mixture) -> list[str]:
    if not mixture.models:
        return [f"source_{number}" for number in range(1, mixture.sources + 1)]
    return distinct([*(model.name for model in mixture.models), "rest"])[: mixture.sources]
