"""When each of a conversation's separated talkers speaks, and keeping their stems to those times."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, interpolate, pad

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.models.activity import count_ticks, tick_power, widened

LEVEL_TICKS = 15
# A talker speaks where their stem is louder than the noise, and has these shares of all the sound at that time and of
# their own loudest moment nearby. Further than ROUGH_TICKS from their expected turns, the first share is UNEXPECTED.
SHARE_OF_ALL, UNEXPECTED, ROUGH_TICKS = 0.02, 0.15, 20
SHARE_OF_LOUDEST, NEARBY_TICKS = 0.003, 300
# Within a rough turn, a pause may be LONG_PAUSES times as long if the stem keeps the share FAINT of the least level of
# speech. Breath or a rustle then shows that the talker goes on.
LONG_PAUSES, FAINT = 4, 0.1
# Nothing under this power is speech, in a block whose mean power is 1.
FAINTEST = 1e-4
# A stem stays open for this many ticks before and after speech, and fades over this many.
OPEN_TICKS, FADE_TICKS = (15, 40), 8
# A talker who rests keeps this weight in the noise: about 20 dB under it, and 3 dB less of it for the one who speaks.
RESTING_WEIGHT = 0.15


def speech_power(images: Tensor, sample_rate: float) -> Tensor:
    """The power (..., tick) of (..., channel, sample) about each tick's mean, which leaves out an offset and rumble."""
    ticks = count_ticks(images.shape[-1], sample_rate)
    means = adaptive_avg_pool1d(images.reshape(-1, 1, images.shape[-1]), ticks).view(*images.shape[:-1], ticks)
    return (tick_power(images, sample_rate) - means.square().mean(-2)).clamp_min_(0)


def speaking(powers: Tensor, expected: Tensor, pause: int) -> Tensor:
    """Log odds (..., talker, tick), from the powers (..., stem, tick) of the talkers and then any noise.

    `expected` is 1 during a talker's rough turns and else 0. Pauses of fewer than `pause` ticks are bridged.
    """
    levels, count = smooth(powers, LEVEL_TICKS) + FLOOR, expected.shape[-2]
    talkers, noise = levels[..., :count, :], levels[..., count:, :].sum(-2, keepdim=True)
    share = UNEXPECTED + (SHARE_OF_ALL - UNEXPECTED) * widened(expected, ROUGH_TICKS, ROUGH_TICKS)
    least = (share * levels.sum(-2, keepdim=True)).maximum(noise + FAINTEST)
    log_odds = (talkers / least.maximum(SHARE_OF_LOUDEST * widened(talkers, NEARBY_TICKS, NEARBY_TICKS))).log()
    held = _bridged(log_odds, LONG_PAUSES * pause).minimum((talkers / (FAINT * least)).log()).minimum(2 * expected - 1)
    return _bridged(log_odds.maximum(held), pause)


def _bridged(log_odds: Tensor, pause: int) -> Tensor:
    return -widened(-widened(log_odds, pause // 2, pause // 2), pause // 2, pause // 2)


def to_speakers(images: Tensor, active: Tensor, powers: Tensor) -> Tensor:
    """Images (..., stem, channel, sample) with the same sum, whose talkers are silent where they are not `active`.

    `active` (..., talker, tick) is 0 or 1, and a stem of noise may follow the talkers. The stems that are open share
    what is taken away, by their `powers` (..., stem, tick).
    """
    gains = pad(_gates(active), (0, 0, 0, images.shape[-3] - active.shape[-2]), value=1)
    kept = images * _per_sample(gains, images.shape[-1])
    rest = images.sum(-3, keepdim=True) - kept.sum(-3, keepdim=True)
    return kept.addcmul_(rest, _shares((gains + 1e-6) * (smooth(powers, LEVEL_TICKS) + FLOOR), images.shape[-1]))


def shares_of_speakers(active: Tensor, samples: int) -> Tensor:
    """Shares (..., talker, 1, sample) of the noise, which go mostly to the talkers who are `active`."""
    return _shares(_gates(active) + RESTING_WEIGHT, samples)


def _gates(active: Tensor) -> Tensor:
    opened = widened(active, *OPEN_TICKS)
    return smooth(opened, FADE_TICKS) / smooth(torch.ones_like(opened), FADE_TICKS)


def _shares(weights: Tensor, samples: int) -> Tensor:
    return _per_sample(weights / weights.sum(-2, keepdim=True), samples)


def _per_sample(values: Tensor, samples: int) -> Tensor:
    """(..., stem, tick) as (..., stem, 1, sample)."""
    return interpolate(values.reshape(-1, *values.shape[-2:]), samples, mode="linear").view(*values.shape[:-1], 1, -1)
