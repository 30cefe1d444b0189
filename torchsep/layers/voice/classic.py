"""The classic methods that each follow one cue. They need no model, and mask all channels alike but for `centre`."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.planes import power, summed_power
from torchsep.kernels.voice import centre, repetition
from torchsep.kernels.voice.hpss import percussive_share
from torchsep.kernels.voice.rpca import low_rank_part
from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.layers.voice.base import SONG, VoiceLayer
from torchsep.layers.voice.stems import voice_and_music
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.mid_side import MidSide
from torchsep.models.voice.melody import hertz_of
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, option


@dataclass(frozen=True)
class HpssLayer(Layer):
    """FitzGerald 2010: harmonic sound is smooth over `frames`, and percussive sound over `bins`."""

    kind = "hpss"
    needs = Needs(estimate=False, stems=("harmonic", "percussive"))

    frames: int = option(31, "The odd length of the median in time", low=1, high=255)
    bins: int = option(31, "The odd length of the median in frequency", low=1, high=255)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_odd(frames=self.frames, bins=self.bins)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        share = percussive_share(mixture.energy.sqrt(), self.frames, self.bins, mirrored=True)
        return Outcome(mixture.masked(torch.stack([1 - share, share], -3)))


@dataclass(frozen=True)
class SingleCueLayer(VoiceLayer):
    """What lies under `low_cut_hz` is music, whatever the cue says."""

    low_cut_hz: float = option(160.0, "What lies under it is music", low=0, high=MOST_VALUE)

    @abstractmethod
    def voice(self, mixture: Mixture) -> Tensor:
        """Its spectrum (..., channel, frame, freq)."""

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        passed = hertz_of(mixture.stft, mixture.sample_rate, mixture.waveform) >= self.low_cut_hz
        voice = mixture.stft.synthesise(self.voice(mixture) * passed, mixture.waveform.shape[-1])
        return voice_and_music(mixture, voice)


@dataclass(frozen=True)
class MusicModelLayer(SingleCueLayer):
    """The voice is what a model of the music leaves of the magnitudes."""

    @abstractmethod
    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        """The model of (..., frame, freq)."""

    def voice(self, mixture: Mixture) -> Tensor:
        magnitude = mixture.energy.sqrt()
        model = self.music(magnitude, mixture.sample_rate / mixture.stft.hop)
        return mixture.spectrum * repetition.remainder_share(magnitude, model).unsqueeze(-3)


@dataclass(frozen=True)
class RepetSimLayer(MusicModelLayer):
    """Rafii and Pardo 2012: the music is the median of the `neighbours` most similar frames, `distance_ms` away."""

    kind = "repet-sim"

    neighbours: int = option(63, "An odd number of similar frames", low=1, high=255)
    distance_ms: float = option(1000.0, "How far away they must be", low=0, high=MOST_VALUE)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_odd(neighbours=self.neighbours)

    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        distance = round(self.distance_ms / 1000 * frames_per_second)
        chosen = repetition.similar_frames(magnitude, self.neighbours, distance)
        return repetition.median_of_frames(magnitude, chosen)


@dataclass(frozen=True)
class Ft2dLayer(MusicModelLayer):
    """Seetharaman, Pishdadian and Pardo 2017: the music is the 2-D transform's peaks, one in `width` rates at most."""

    kind = "ft2d"

    width: int = option(25, "An odd number of rates, of which a peak is the largest", low=3, high=1023)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_odd(width=self.width)

    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        return repetition.periodic_part(magnitude, self.width)


@dataclass(frozen=True)
class RpcaLayer(MusicModelLayer):
    """Huang et al. 2012: the music is of low rank. A higher `sparsity` leaves less to the voice."""

    kind = "rpca"

    sparsity: float = option(1.0, "Lambda, times the root of the longer side", low=0.001, high=MOST_VALUE)
    iterations: int = option(15, "Steps of the augmented Lagrangian method", low=1, high=100)

    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        return low_rank_part(magnitude, self.sparsity, self.iterations, 1.5)


@dataclass(frozen=True)
class CentreLayer(SingleCueLayer):
    """The voice is the mid channel wherever that is `weight` times as strong as the sides."""

    kind = "centre"
    needs = replace(SONG, stereo=True)

    weight: float = option(8.0, "How many times the sides' power is taken off the mid's", low=0, high=MOST_VALUE)
    neighbourhood: tuple[int, int] = option((3, 3), "The [frames, bins] over which both are averaged", low=1, high=1023)

    def voice(self, mixture: Mixture) -> Tensor:
        turned = MidSide.of(mixture.waveform - mixture.waveform.mean(-1, keepdim=True), mixture.stft)
        mid, *sides = turned.spectrum.unbind(-3)
        share = centre.centre_share(power(mid), summed_power(sides) / len(sides), self.weight, self.neighbourhood)
        return turned.basis[..., :1, None] * (mid * share * turned.level).unsqueeze(-3)


def _check_odd(**sizes: int) -> None:
    for name, size in sizes.items():
        if size % 2 == 0:
            raise ConfigError(f"{name} must be odd, not {size}")
