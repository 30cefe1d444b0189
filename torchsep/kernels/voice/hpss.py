"""Harmonic and percussive sound by median filters (FitzGerald 2010)."""

from torch import Tensor

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.median import running_median
from torchsep.kernels.signal.stft import Stft


def percussive_share(magnitude: Tensor, frames: int, bins: int, mirrored: bool = False) -> Tensor:
    """The mask P^2 / (H^2 + P^2) of (..., frame, freq), with H the median over `frames` and P that over `bins`."""
    harmonic = running_median(magnitude, frames, -2, mirrored).square()
    percussive = running_median(magnitude, bins, -1, mirrored).square()
    return percussive / (harmonic + percussive + FLOOR**2)


def unsteady_part(signal: Tensor, stft: Stft, top: int | None, frames: int, bins: int) -> Tensor:
    """A signal (..., sample) without its held notes, below the bin `top`.

    Under a long window held notes are lines, while a voice never holds still and smears as a drum does.
    """
    spectrum = stft.analyse(signal)
    band = spectrum[..., :top]
    band *= percussive_share(power(band).sqrt_(), frames, bins)
    return stft.synthesise(spectrum, signal.shape[-1])
