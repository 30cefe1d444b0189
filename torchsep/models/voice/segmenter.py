"""Telling vocal from non-vocal frames by two GMMs of MFCCs (Ozerov 2007, sections IV-B and V-A)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.voice import gaussians
from torchsep.models.parts import Part
from torchsep.runtime.extras import torchaudio

MEL_BANDS, COEFFICIENTS = 40, 12
# Under the song's mean power. It keeps digital silence and a codec's low-pass from swamping the variances.
MEL_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Segmenter(Part):
    """The first axis is the class: vocal, then non-vocal."""

    kind = "segmenter"
    method = "voice"

    stft: Stft
    weights: Tensor  # (2, state)
    means: Tensor  # (2, state, 39)
    variances: Tensor  # the same shape

    def __post_init__(self) -> None:
        if not isinstance(self.stft, Stft):
            raise ValueError(f"it has no valid STFT: {self.stft}")

    def log_ratios(self, features: Tensor, block: int = 1) -> Tensor:
        """The left side of eq. 13 as (..., frame), or of eq. 14 over an odd `block` of frames."""
        parameters = (uploaded(tensor, features) for tensor in (self.weights, self.means, self.variances))
        vocal, other = gaussians.expect(features.unsqueeze(-3), *parameters)[1].unbind(-2)
        rows = avg_pool1d(
            (vocal - other).reshape(-1, 1, vocal.shape[-1]), block, 1, block // 2, count_include_pad=False
        )
        return rows.view(vocal.shape)


def mfcc_features(signal: Tensor, sample_rate: float, stft: Stft, model_rate: int) -> tuple[Tensor, Stft]:
    """12 MFCCs and the energy with two derivatives, at zero mean and unit variance over the song: (..., frame, 39).

    `stft` is at `model_rate`. Also returns the STFT that has those frames at the signal's rate.
    """
    functional, stretched = torchaudio().functional, stft.stretched(sample_rate / model_rate)
    spectra = power(stretched.analyse(signal)[..., : stft.bins])
    spectra = pad(spectra, (0, stft.bins - spectra.shape[-1]))
    spectra = spectra / (spectra.mean((-2, -1), keepdim=True) + FLOOR**2) + MEL_FLOOR
    bank = uploaded(functional.melscale_fbanks(stft.bins, 0, model_rate / 2, MEL_BANDS, model_rate), spectra)
    cosines = uploaded(functional.create_dct(COEFFICIENTS + 1, MEL_BANDS, "ortho"), spectra)[:, 1:]
    static = torch.cat([(spectra @ bank + FLOOR).log() @ cosines, spectra.sum(-1, keepdim=True).log()], -1).mT
    slopes = functional.compute_deltas(static)
    features = torch.cat([static, slopes, functional.compute_deltas(slopes)], -2).mT
    spread, mean = torch.std_mean(features, -2, correction=0, keepdim=True)
    return (features - mean) / spread.clamp_min(1e-3), stretched
