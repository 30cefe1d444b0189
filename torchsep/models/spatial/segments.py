"""A recording as segments of a quarter of a second, each with its spatial signature and its level."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial import demixing, signatures
from torchsep.kernels.spatial.signatures import Signatures
from torchsep.models.spatial.noise import noise_floor, noise_whitener
from torchsep.models.spatial.talkers import Matrix

RATE, WINDOW_MS, COMPONENTS = 16_000, 64, 4
SEGMENT_FRAMES, CHUNK_SEGMENTS = 8, 256
# Onsets arrive before their reflections. Any other point has this share of an onset's weight.
BETWEEN_ONSETS = 0.1
# A segment holds speech if this share of its points stands out from the noise, relative to the fullest segments.
SPEECH_SHARE = 0.15


class Segments(NamedTuple):
    """The segments of one chunk."""

    signatures: Signatures
    speech: Matrix  # (segment,), whether it stands out from the noise
    levels: Matrix  # (segment,), its power


@dataclass(frozen=True)
class Listener:
    """What makes the signatures of all chunks comparable. The audio has a level of about 1."""

    stft: Stft
    rate: float
    against_noise: Tensor  # (channel, channel, freq), which makes the steady noise alike in all directions
    basis: Tensor  # (component, channel, freq), after that
    noise: Signatures  # one, of the points that do not stand out
    usual: float  # the share of points that stand out, in the fullest segments

    @staticmethod
    def of(excerpt: Tensor, rate: float) -> "Listener":
        """From an excerpt (channel, sample) of the whole recording."""
        stft = Stft.lasting(WINDOW_MS, rate)
        spectrum = stft.analyse(excerpt)
        against_noise = noise_whitener(spectrum, summed_power(spectrum.unbind(-3)))
        whitened = demixing.apply(against_noise, spectrum)
        clear, weights = _weights(whitened)
        basis = signatures.whitening(whitened, weights, COMPONENTS)
        noise = signatures.of_segments(demixing.apply(basis, whitened), (1 - clear) ** 8, len(clear))
        return Listener(stft, rate, against_noise, basis, noise, float(_per_segment(clear.mean(-1)).quantile(0.9)))

    @property
    def segment_seconds(self) -> float:
        return SEGMENT_FRAMES * self.stft.hop / self.rate

    def hear(self, chunk: Tensor) -> Segments:
        """Of (channel, sample)."""
        spectrum = self.stft.analyse(chunk)[:, : CHUNK_SEGMENTS * SEGMENT_FRAMES]
        energy = summed_power(spectrum.unbind(-3))
        spectrum = demixing.apply(self.against_noise, spectrum)  # each form frees the last, since a chunk is large
        clear, weights = _weights(spectrum)
        fullness, levels = _per_segment(torch.stack([clear, clear * energy]).mean(-1)).cpu().double().numpy()
        spectrum = demixing.apply(self.basis, spectrum)
        segments = signatures.of_segments(spectrum, weights, SEGMENT_FRAMES)
        return Segments(segments, fullness > SPEECH_SHARE * self.usual, levels + FLOOR)


def _weights(whitened: Tensor) -> tuple[Tensor, Tensor]:
    """How far each point (frame, freq) stands out from the noise, and its weight in a signature."""
    energy = summed_power(whitened.unbind(-3)) + FLOOR
    noise = (noise_floor(energy) + FLOOR) / energy
    clear = (1 - noise).clamp_min_(0) / (1 + noise.square())
    rise = (1 - pad(energy[:-1], (0, 0, 1, 0)) / energy).clamp_min_(0)
    return clear, clear * (rise + BETWEEN_ONSETS) / (1 + BETWEEN_ONSETS)


def _per_segment(values: Tensor) -> Tensor:
    """The means (..., segment) of (..., frame)."""
    return pad(values, (0, -values.shape[-1] % SEGMENT_FRAMES)).unflatten(-1, (-1, SEGMENT_FRAMES)).mean(-1)
