"""A stack models the band that holds the energy. What lies above is shared out by simpler means."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.planes import FLOOR, power, summed_power
from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial import full_rank
from torchsep.kernels.spatial.wiener import spectrum_filter
from torchsep.models.lgm import fit_lgm
from torchsep.models.spatial import delays, mixing
from torchsep.models.spatial.full_rank import of_scatter
from torchsep.models.spatial.rank_one import RankOne
from torchsep.pipeline.recording import STEP_HZ, Recording
from torchsep.runtime.fitting import Fitting

# The modelled band reaches this high, or as many octaves higher as it takes to leave out no more than this share.
BAND_HZ, LEFT_OUT = 8000, 0.15
# Short frames, since most sound up there is a consonant or a drum.
WINDOW_MS = 32
# Shares of the modelled band, from its top down. The resampler's filter touches SEAM. The stems' energy in GUIDE
# decides how the sound above the band is shared.
SEAM, GUIDE = 0.1, 0.5
# The stereo filter takes its first variances from this top share of the band. They are only a hint, so the exponent
# evens them out.
STEREO_GUIDE, GUIDE_EXPONENT = 0.25, 0.75
LOCAL_ITERATIONS, NEIGHBOURHOOD = 8, (3, 3)


def modelled_rate(recording: Recording, band_hz: Literal["auto"] | float | None) -> float:
    """The sample rate at which a stack separates by position."""
    if band_hz != "auto":
        return min(recording.rate, 2 * (band_hz or math.inf))
    top, spectrum = BAND_HZ, recording.spectrum
    while (spectrum[..., top // STEP_HZ :].sum(-1) > LEFT_OUT * spectrum.sum(-1)).any():
        top *= 2
    return min(recording.rate, 2 * top)


def widen(stems: Tensor, stems_rate: float, mixture: Tensor, rate: float, gains: Tensor | None) -> Tensor:
    """Stems (..., source, channel, sample) at the rate of their mixture (..., channel, sample), with its top octaves.

    These are separated by position if the sources' `gains` (..., channel, source, 1) are known.
    """
    wide = resample(stems, stems_rate, rate, mixture.shape[-1])
    rest = mixture - wide.sum(-3)
    if gains is None:
        return wide.addcmul_(_shares(stems, stems_rate, rest.shape[-1], rate).unsqueeze(-2), rest.unsqueeze(-3))
    stft = Stft.lasting(WINDOW_MS, rate)
    first = int((1 - SEAM) * stft.bins * stems_rate / rate)
    spectrum = stft.analyse(rest)[..., first:].contiguous()
    prior = fit_lgm(spectrum, RankOne(gains), NEIGHBOURHOOD, LOCAL_ITERATIONS, Fitting()).variances()
    sources = stft.synthesise(pad(spectrum_filter(spectrum, gains).mean(prior), (first, 0)), rest.shape[-1])
    return wide.addcmul_(gains.transpose(-3, -2), sources.unsqueeze(-2))


def widen_stereo(stems: Tensor, stems_rate: float, mixture: Tensor, rate: float) -> Tensor:
    """As `widen`, by a full-rank Wiener filter. The stems' topmost bins give its covariances and first variances."""
    wide, samples = resample(stems, stems_rate, rate, mixture.shape[-1]), mixture.shape[-1]
    below, stft = (Stft.lasting(WINDOW_MS, either_rate) for either_rate in (stems_rate, rate))
    guide = below.analyse(stems)[..., round(below.bins * (1 - STEREO_GUIDE)) :]
    first = int((1 - SEAM) * stft.bins * stems_rate / rate)
    spectrum = stft.analyse(mixture - wide.sum(-3))[..., first:]
    shapes = of_scatter(full_rank.scatter(guide).sum(-1, keepdim=True)).shapes
    # Frame n is centred on sample n * hop.
    frames = torch.arange(spectrum.shape[-2], device=stems.device) * (stft.hop / rate * stems_rate / below.hop)
    shares = (power(guide).sum((-3, -1)) + FLOOR) ** GUIDE_EXPONENT
    shares = shares.index_select(-1, frames.round().long().clamp_max(guide.shape[-2] - 1))
    shares /= shares.sum(-2, keepdim=True)
    top = spectrum.new_zeros(*wide.shape[:-1], len(frames), stft.bins)
    for block in frame_blocks(len(frames), 4 * top[..., 0, :].numel(), stems):
        heard = spectrum[..., block, :].contiguous()
        prior = shares[..., block, None] * summed_power(heard.unbind(-3)).unsqueeze(-3) + FLOOR
        top[..., block, first:] = full_rank.refined_mean(heard, shapes, prior, 1)
    return wide.add_(stft.synthesise(top, samples))


def widen_responses(responses: Tensor, band_rate: float, rate: float, bins: int) -> Tensor:
    """Responses (..., channel, source, freq) on `bins` up to half of `rate`. Above their band, each is a pure delay."""
    band_bins = responses.shape[-1]
    cross = responses * responses[..., :1, :, :].conj()
    signs = delays.polarity(cross, band_rate)
    lags = delays.best_delays(cross * signs, band_rate) * (rate / band_rate)
    above = signs * responses.abs().mean(-1, keepdim=True) * delays.steering(lags, round(band_bins * rate / band_rate))
    return mixing.resample(mixing.unit_columns(torch.cat([responses, above[..., band_bins:]], -1)), bins)


def _shares(stems: Tensor, stems_rate: float, samples: int, rate: float) -> Tensor:
    """Each stem's share (..., source, sample) of the energy in the top of its band."""
    stft = Stft.lasting(WINDOW_MS, stems_rate)
    top = round(stft.bins * (1 - GUIDE))
    shares = torch.stack([power(stft.analyse(stem)[..., top:]).sum((-3, -1)) for stem in stems.unbind(-3)], -2) + FLOOR
    shares /= shares.sum(-2, keepdim=True)
    # Frame n is centred on the stems' sample n * hop.
    position = torch.arange(samples, dtype=torch.float64, device=stems.device).mul_(stems_rate / rate / stft.hop)
    before = position.long().clamp_max_(shares.shape[-1] - 2)
    fraction = position.sub_(before).clamp_max_(1).to(shares)
    return shares.index_select(-1, before).addcmul_(shares.diff().index_select(-1, before), fraction)
