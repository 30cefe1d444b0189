"""Late reverberation: finding it in a mixture, and whose it is. Spectra have a level of about 1."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import FLOOR, power, summed_power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.prediction import delayed_prediction
from torchsep.runtime.fitting import Fitting

WINDOW_MS, OVERLAP = 64, 0.75
# A longer filter would predict the talkers as well as the room. So it has at most MOST_TAPS frames and
# MOST_COEFFICIENTS coefficients, and each coefficient needs FRAMES_PER_COEFFICIENT frames of audio.
MOST_TAPS, MOST_COEFFICIENTS, FRAMES_PER_COEFFICIENT = 16, 32, 12
# A point's variance is at least this share of its bin's mean, or the quietest would decide the filter.
LEAST_VARIANCE, LOADING = 1e-3, 1e-4
# When the late sound is given back, each source's filter spans SOURCE_TAPS frames. The room is taken to keep the share
# DECAY of its power from one frame to the next.
SOURCE_TAPS, DECAY, SOURCE_LOADING = 14, 0.8, 1e-2
# Reverberation reaches every channel, whatever the direct sound does.
LEAST_GAIN = 1e-4


def frames_at(sample_rate: float, window_ms: float = WINDOW_MS) -> Stft:
    return Stft.lasting(window_ms, sample_rate, OVERLAP, "hann")


def late_waveform(
    waveform: Tensor,
    sample_rate: float,
    taps: int | None,
    delay: int,
    iterations: int,
    fitting: Fitting,
    window_ms: float = WINDOW_MS,
    size: float = 1,
) -> tuple[Tensor, Tensor]:
    """`late_part` of (..., channel, sample). Without `taps`, as many as the channels and the length allow.

    They then allow `size` times the usual number of coefficients.
    """
    stft, (channels, samples) = frames_at(sample_rate, window_ms), waveform.shape[-2:]
    coefficients = int(size * min(MOST_COEFFICIENTS, stft.frames(samples) // FRAMES_PER_COEFFICIENT))
    taps = taps or max(1, min(MOST_TAPS, coefficients // channels))
    late, history = late_part(stft.analyse(waveform), delay, taps, iterations, fitting)
    return stft.synthesise(late, samples), history


def late_part(
    spectrum: Tensor,
    delay: int,
    taps: int,
    iterations: int,
    fitting: Fitting,
    least: float = LEAST_VARIANCE,
    loading: float = LOADING,
) -> tuple[Tensor, Tensor]:
    """WPE (Nakatani et al. 2010) on (..., channel, frame, freq): the reverberation, and the log-likelihoods.

    The rest is taken as Gaussian, with a variance at each point that is its mean power over the channels.
    """
    channels = spectrum.shape[-3]

    def step(late: Tensor | None) -> tuple[Tensor | None, Tensor]:
        # The last prediction's memory takes the rest, since a new spectrum costs more to allocate than to fill.
        rest = heard.clone() if late is None else summed_power(torch.sub(spectrum, late, out=late).unbind(-3))
        variances = rest.div_(channels).add_(floor)
        predicted = delayed_prediction(spectrum, spectrum, variances, delay, taps, loading).squeeze(-4)
        return predicted, -channels * variances.log_().mean((-2, -1))

    heard = summed_power(spectrum.unbind(-3))
    floor = least * heard.mean(-2, keepdim=True) / channels + FLOOR
    late, history = fitting.iterate(step, None, iterations)
    assert late is not None
    return late, history


def reverberated(images: Tensor, late: Tensor, sample_rate: float) -> Tensor:
    """Dry images (..., source, channel, sample), each with its part of the late sound (..., channel, sample)."""
    stft, energies = frames_at(sample_rate), images.square().sum(-1) + FLOOR
    most, loudest = energies.max(-1, keepdim=True)
    sources = stft.analyse(images.take_along_dim(loudest.unsqueeze(-1), -2).squeeze(-2))
    parts = late_of_each(stft.analyse(late), sources, (energies / most).clamp_min(LEAST_GAIN))
    return stft.synthesise(parts, images.shape[-1]).add_(images)


def late_of_each(late: Tensor, sources: Tensor, gains: Tensor) -> Tensor:
    """The sources' parts (..., source, channel, frame, freq) of the reverberation, which they sum to.

    Each gets what its own earlier frames (..., source, frame, freq) predict, and the rest by their power times their
    `gains` (..., source, channel), the shares of that power in each channel.
    """
    powers, frames = power(sources), sources.shape[-2]
    echoes = torch.full_like(powers, FLOOR)
    for tap in range(SOURCE_TAPS):
        echoes.add_(pad(powers, (0, 0, tap + 1, 0))[..., :frames, :], alpha=DECAY**tap)
    total = echoes.sum(-3)
    variances = total + SOURCE_LOADING * total.mean(-2, keepdim=True)
    parts = delayed_prediction(late, sources, variances, 1, SOURCE_TAPS, SOURCE_LOADING, sources.shape[-3])
    in_channels = (gains.mT @ echoes.flatten(-2)).unflatten(-1, echoes.shape[-2:])
    rest = (late - parts.sum(-4)).div_(in_channels)
    # A source at a time, since the shares of all would be the largest tensor of a run on an array.
    for part, echo, gain in zip(parts.unbind(-4), echoes.unbind(-3), gains.unbind(-2), strict=True):
        part.addcmul_(echo.unsqueeze(-3) * gain[..., None, None], rest)
    return parts
