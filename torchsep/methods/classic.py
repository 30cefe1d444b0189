"""The classic methods that each follow one cue. They need no model, and mask all channels alike but for `centre`."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.errors import ConfigError
from torchsep.fitting import Fitting
from torchsep.kernels import centre, repetition
from torchsep.kernels.hpss import percussive_share
from torchsep.kernels.planes import power, summed_power
from torchsep.kernels.rpca import low_rank_part
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.methods.voice_stems import voice_and_music
from torchsep.options import option
from torchsep.spectral.melody import hertz_of


@dataclass(frozen=True)
class Hpss(Layer):
    """FitzGerald 2010: harmonic sound is smooth over `frames`, and percussive sound over `bins`."""

    kind = "hpss"
    opens = True
    spatial = False
    stems = ("harmonic", "percussive")

    frames: int = option(31, low=1, high=255)
    bins: int = option(31, low=1, high=255)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_odd(frames=self.frames, bins=self.bins)

    @property
    def steps(self) -> int:
        return 0

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        share = percussive_share(mixture.energy.sqrt(), self.frames, self.bins, mirrored=True)
        return Outcome(mixture.masked(torch.stack([1 - share, share], -3)))


@dataclass(frozen=True)
class OneCue(Layer):
    """What lies under `low_cut_hz` is music, whatever the cue says."""

    opens = True
    spatial = False
    song = True

    low_cut_hz: float = option(160.0, low=0)

    @property
    def steps(self) -> int:
        return 0

    @abstractmethod
    def voice(self, mixture: Mixture) -> Tensor:
        """Its spectrum (..., channel, frame, freq)."""

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        passed = hertz_of(mixture.stft, mixture.sample_rate, mixture.waveform) >= self.low_cut_hz
        voice = mixture.stft.synthesise(self.voice(mixture) * passed, mixture.waveform.shape[-1])
        return voice_and_music(mixture, voice)


@dataclass(frozen=True)
class Remainder(OneCue):
    """The voice is what a model of the music leaves of the magnitudes."""

    @abstractmethod
    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        """The model of (..., frame, freq)."""

    def voice(self, mixture: Mixture) -> Tensor:
        magnitude = mixture.energy.sqrt()
        model = self.music(magnitude, mixture.sample_rate / mixture.stft.hop)
        return mixture.spectrum * repetition.remainder_share(magnitude, model).unsqueeze(-3)


@dataclass(frozen=True)
class RepetSim(Remainder):
    """Rafii and Pardo 2012: the music is the median of the `neighbours` most similar frames, `distance_ms` away."""

    kind = "repet-sim"

    neighbours: int = option(63, low=1, high=255)
    distance_ms: float = option(1000.0, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_odd(neighbours=self.neighbours)

    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        frames, distance = magnitude.shape[-2], round(self.distance_ms / 1000 * frames_per_second)
        chosen = repetition.similar_frames(magnitude, min(self.neighbours, frames - 1 + frames % 2), distance)
        return repetition.median_of_frames(magnitude, chosen)


@dataclass(frozen=True)
class Ft2d(Remainder):
    """Seetharaman, Pishdadian and Pardo 2017: the music is the 2-D transform's peaks, one in `width` rates at most."""

    kind = "ft2d"

    width: int = option(25, low=3, high=1023)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_odd(width=self.width)

    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        return repetition.periodic_part(magnitude, self.width)


@dataclass(frozen=True)
class Rpca(Remainder):
    """Huang et al. 2012: the music is of low rank. A higher `sparsity` leaves less to the voice."""

    kind = "rpca"

    sparsity: float = option(1.0, low=1e-3)
    iterations: int = option(15, low=1, high=100)

    def music(self, magnitude: Tensor, frames_per_second: float) -> Tensor:
        return low_rank_part(magnitude, self.sparsity, self.iterations, 1.5)


@dataclass(frozen=True)
class Centre(OneCue):
    """The voice is the mid channel wherever that is `weight` times as strong as the sides."""

    kind = "centre"
    stereo = True

    weight: float = option(8.0, low=0)
    neighbourhood: tuple[int, int] = option((3, 3), low=1)

    def voice(self, mixture: Mixture) -> Tensor:
        basis = centre.basis(centre.centre_direction(mixture.waveform - mixture.waveform.mean(-1, keepdim=True)))
        mid, *sides = mixture.stft.analyse(basis.mT @ mixture.waveform).unbind(-3)
        share = centre.centre_share(power(mid), summed_power(sides) / len(sides), self.weight, self.neighbourhood)
        return basis[..., :1, None] * (mid * share).unsqueeze(-3)


def _check_odd(**sizes: int) -> None:
    for name, size in sizes.items():
        if size % 2 == 0:
            raise ConfigError(f"{name} must be odd, not {size}")
