"""Harmonic and percussive sound by median filters (FitzGerald 2010)."""

from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.signal.median import running_median


def percussive_share(magnitude: Tensor, frames: int, bins: int, mirrored: bool = False) -> Tensor:
    """The mask P^2 / (H^2 + P^2) of (..., frame, freq), with H the median over `frames` and P that over `bins`."""
    harmonic = running_median(magnitude, frames, -2, mirrored).square()
    percussive = running_median(magnitude, bins, -1, mirrored).square()
    return percussive / (harmonic + percussive + FLOOR**2)
