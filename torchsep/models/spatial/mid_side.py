"""A recording turned so that its first channel is the centre, where a lead voice usually is."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.voice import centre


@dataclass(frozen=True)
class MidSide:
    """The spectrum of the mid channel and then of the sides, at a mean power of 1 in all."""

    basis: Tensor  # (..., channel, channel)
    level: Tensor  # (..., 1, 1)
    spectrum: Tensor  # (..., channel, frame, freq)
    stft: Stft

    @staticmethod
    def of(waveform: Tensor, stft: Stft) -> "MidSide":
        """For (..., channel, sample)."""
        level = waveform.square().sum(-2, keepdim=True).mean(-1, keepdim=True).clamp_min(FLOOR).sqrt()
        basis = centre.basis(centre.centre_direction(waveform / level))
        return MidSide(basis, level, stft.analyse((basis.mT / level) @ waveform), stft)

    def analyse(self, parts: Tensor) -> Tensor:
        """Parts (..., part, channel, sample) of the recording, in the terms of `spectrum`."""
        return self.stft.analyse((self.basis.mT / self.level).unsqueeze(-3) @ parts)

    def synthesise(self, spectrum: Tensor, samples: int) -> Tensor:
        """The waveform (..., channel, sample) of one part."""
        return (self.basis * self.level) @ self.stft.synthesise(spectrum, samples)
