"""What the channels of an excerpt say of how it was made. The shipped classifier depends on every number here."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.neighbourhood import local_covariance
from torchsep.kernels.signal.stft import Stft
from torchsep.models.spatial import close, skew
from torchsep.models.spatial.onsets import onsets_of

# A region counts as one panned source to within each of these spreads.
SPREADS = (1e-4, 1e-3, 1e-2, 1e-1)
ANGLES, PEAKS, BANDS_HZ = 180, 4, (30, 150, 600, 3500)


def log_odds(share: Tensor | float, least: float = 1e-3) -> float:
    share = min(max(float(share), 0), 1)
    return math.log((share + least) / (1 - share + least))


def position_features(waveform: Tensor, sample_rate: float) -> dict[str, float]:
    """Of (channel, sample) at unit level. Most are of the first channel and the last."""
    pair, stft = waveform[[0, -1]], Stft.lasting(64, sample_rate)
    late = skew.find_skew(pair, sample_rate)
    lined_up = skew.advanced(pair, late.samples, skew.margin_at(sample_rate))
    lined_up[1] *= 1 if late.agreement >= 0 else -1
    # A centimetre apart, microphones are nearly in phase. But the little that differs is not, as it is in a panned mix.
    rest = pair[1] - pair[0] * ((pair[0] @ pair[1]) / (pair[0] @ pair[0]).clamp_min(FLOOR))
    unexplained = float(rest.square().sum() / pair[1].square().sum().clamp_min(FLOOR))
    differences = torch.stack([pair[1], rest / max(unexplained, FLOOR) ** 0.5])
    views = {"as it is": pair, "lined up": lined_up, "differences": differences}
    spectra = {name: stft.analyse(view) for name, view in views.items()}
    return {
        "channels": math.log2(len(waveform)),
        "unexplained": log_odds(unexplained, 1e-4),
        "skew": math.log(abs(float(late.samples)) / sample_rate + 1e-6),
        "agreement": log_odds(late.agreement.abs()),
        "agreement at zero": log_odds(late.at_zero.abs()),
        "swing": math.log1p(max(0, float(close.swing(waveform, sample_rate)))),
        **{f"{key}, {name}": x for name, spectrum in spectra.items() for key, x in _regions(spectrum).items()},
        **_widths(spectra["lined up"], sample_rate / stft.length),
        **_onsets(pair, sample_rate),
    }


def _regions(spectrum: Tensor) -> dict[str, float]:
    """How many small regions of (2, frame, freq) have one direction, how many of those a pan, and where those lie."""
    (left, cross), (_, right) = local_covariance(spectrum, (3, 3), real=False)[..., ::2, ::2].flatten(-2)
    energy = left.real + right.real
    left, right, re, im = (part / (energy + FLOOR**2) for part in (left.real, right.real, cross.real, cross.imag))
    # Both are small for a pure region, but the second only if its phase difference is 0 or pi.
    real_spread = ((1 - left.square() - right.square()) / 2 - re.square()).clamp_min(0)
    spread, loudness = (real_spread - im.square()).clamp_min(0), energy.sqrt().sqrt() + FLOOR

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return (values * weights).sum() / weights.sum()

    found = {"realness": log_odds(mean((spread + 1e-2) / (real_spread + 1e-2), loudness / (spread + 1e-2).square()))}
    found["pure"] = log_odds(mean(spread < 1e-2, loudness))
    found |= {f"panned to {most}": log_odds(mean(real_spread < most, loudness)) for most in SPREADS}

    places = (torch.atan2(2 * re, left - right) * (ANGLES / 2 / math.pi)).round().long() % ANGLES
    votes = torch.bincount(places, loudness / (real_spread + 3e-3), ANGLES)
    votes = (votes + votes.roll(1) + votes.roll(-1)) / votes.sum()
    tops = max_pool1d(pad(votes[None], (3, 3), "circular"), 7, 1)[0]
    shares, peaks = (votes * (votes == tops)).topk(PEAKS)
    found |= {f"peak {rank}": log_odds(share) for rank, share in enumerate(shares)}
    found["centre"] = log_odds(votes[ANGLES // 4] + votes[-ANGLES // 4])
    found["off centre"] = abs(math.cos(2 * math.pi * int(peaks[0]) / ANGLES))
    return found | {"scatter": float(-torch.xlogy(votes / 3, votes / 3).sum())}


def _widths(spectrum: Tensor, spacing: float) -> dict[str, float]:
    """The side's share in each band. A studio keeps the bass in the centre, and so does a room, but less exactly."""
    mid, side = (power(spectrum[0] + sign * spectrum[1]).sum(0) + FLOOR for sign in (1, -1))
    bands = {low: slice(round(low / spacing), round(high / spacing)) for low, high in itertools.pairwise(BANDS_HZ)}
    return {f"width from {low}": log_odds(side[x].sum() / (mid + side)[x].sum()) for low, x in bands.items()}


def _onsets(pair: Tensor, sample_rate: float) -> dict[str, float]:
    onsets = onsets_of(pair, sample_rate)
    shares = np.sort(np.pad(onsets.shares, (3, 0)))[::-1]
    return {
        "centred onsets": log_odds(onsets.centred, 1e-2),
        "direct onsets": log_odds(onsets.direct),
        "delays": math.log1p(len(onsets.delays)),
        "widest delay": math.log(np.abs(onsets.delays).max(initial=0) + 3e-6),
        "range of delays": math.log((np.ptp(onsets.delays) if len(onsets.delays) else 0) + 3e-6),
        **{f"onsets at delay {rank}": log_odds(shares[rank], 1e-2) for rank in range(3)},
    }
