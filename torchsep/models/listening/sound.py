"""What an excerpt sounds like, as a whole and in the parts that the shipped networks find in it.

The shipped classifier depends on every number here, and on those networks.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.signal.stft import Stft
from torchsep.models.listening.positions import log_odds

WINDOW_MS, FRAMES_PER_SECOND, BAND_HZ, BASS_HZ = 128, 31.25, (100, 3000), 150
# In frames: a held note is the same after the first, and only a machine after the last.
LAGS = (3, 8, 45)
SYLLABLES_HZ, BEAT_FRAMES = (2.5, 8), (8, 70)


def sound_features(signal: Tensor, stems: Mapping[str, Tensor], sample_rate: float) -> dict[str, float]:
    """Of one channel (sample,) at unit level, given each network's (stem, sample), of which the first is a voice."""
    stft, voices = Stft.lasting(WINDOW_MS, sample_rate, 0.75, "hann"), {name: x[0] for name, x in stems.items()}
    parts = {"all": signal} | {f"all but {name}": signal - voice for name, voice in voices.items()}
    parts |= {f"{name} {index}": stem for name, own in stems.items() for index, stem in enumerate(own)}
    powers = {name: power(stft.analyse(part)) for name, part in parts.items()}
    found = {"voices agree": log_odds(normalize(torch.stack([*voices.values()])).prod(0).sum(), 1e-2)}
    for name, part in powers.items():
        own = _character(part, sample_rate / stft.length)
        if name != "all":
            own["share"] = math.log(float(part.sum() / (powers["all"].sum() + FLOOR)) + 1e-3)
            own["share of all points"] = log_odds((part / (powers["all"] + FLOOR)).clamp_max(1)[:, 6:380].mean())
        found |= {f"{key}, {name}": value for key, value in own.items()}
    return found


def _character(powers: Tensor, spacing: float) -> dict[str, float]:
    """Of (frame, freq), whatever its level. What is 40 dB under the mixture's counts as silence."""
    low, high = (round(hertz / spacing) for hertz in BAND_HZ)
    bass = powers[:, : round(BASS_HZ / spacing)].sum() / (powers.sum() + FLOOR)
    sizes = (powers[:, low:high] + 1e-4).sqrt()
    levels, partials = sizes.mean(-1), (sizes / local_mean(sizes, (1, 15))).log() * sizes.sqrt()
    energy = partials.square().sum() + FLOOR
    found = {f"held for {lag}": float((partials[lag:] * partials[:-lag]).sum() / energy) for lag in LAGS}
    found |= {"tonal": math.log(float(energy / sizes.sum()) + 1e-3), "bass": log_odds(bass)}
    found["pauses"] = float((levels < 0.5 * levels.mean()).float().mean())
    found["uneven"] = math.log(float(levels.std(correction=0) / levels.mean()) + 1e-2)

    size = 2 * max(len(levels), BEAT_FRAMES[1])
    swings = power(torch.fft.rfft(levels - levels.mean(), size))
    first, last = (round(hertz / FRAMES_PER_SECOND * size) for hertz in SYLLABLES_HZ)
    found["syllables"] = log_odds(swings[first:last].sum() / (swings.sum() + FLOOR), 1e-2)
    rises = sizes.log().diff(dim=0, prepend=sizes[:1].log()).clamp_min(0).mean(-1, keepdim=True)
    rises = (rises - local_mean(rises, (9, 1))).squeeze(-1)
    echoes = torch.fft.irfft(power(torch.fft.rfft(rises, size)), size)
    return found | {"beat": float(echoes[slice(*BEAT_FRAMES)].max() / (echoes[0] + FLOOR))}
