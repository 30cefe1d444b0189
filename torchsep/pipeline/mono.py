"""Each stem as one channel, to listen to or to transcribe."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.signal.resampling import resample
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial import beamforming, packed
from torchsep.layers.mixture import Mixture
from torchsep.models.spatial.base import Spatial, Unlocated

WINDOW_MS, LOADING = 128, 1e-5
# The first microphone is the reference, unless another hears this many times as much of the source.
LOUDER = 2.0
# With fewer microphones for each source, a beamformer cannot cancel the others, and only costs a recogniser words.
MICROPHONES_EACH = 2


class Tracks(NamedTuple):
    """How a block's stems become one channel each."""

    weights: Tensor  # (..., stem, 1, channel)
    change: Tensor | None  # (..., stem, 1, sample), what enhancing adds within the band that the stack models

    def of(self, images: Tensor, modelled_rate: float, rate: float) -> Tensor:
        """From the stems (..., stem, channel, sample) of the whole band."""
        picked = self.weights @ images
        return picked if self.change is None else picked + resample(self.change, modelled_rate, rate, picked.shape[-1])


def tracks(mixture: Mixture, dry: Tensor, images: Tensor, spatial: Spatial, own_channels: bool) -> Tracks:
    """From a stack's images (..., stem, channel, sample), before and after they got the noise and reverberation."""
    weights, count = _channel_weights(spatial, images, own_channels), len(mixture.names)
    if own_channels or not spatial.per_frequency:
        return Tracks(weights, None)
    beams = images.shape[-2] >= MICROPHONES_EACH * count
    enhanced = _beamformed(mixture, dry, weights) if beams else weights[..., :count, :, :] @ dry[..., :count, :, :]
    change = enhanced - (weights @ images)[..., :count, :, :]
    return Tracks(weights, pad(change, (0, 0, 0, 0, 0, images.shape[-3] - count)))


def _channel_weights(spatial: Spatial, images: Tensor, own_channels: bool) -> Tensor:
    """The weights (..., stem, 1, channel) that make one channel of each image (..., stem, channel, sample).

    They follow from the positions, so they stay the same from block to block.
    """
    stems, channels = images.shape[-3:-1]
    evenly = images.new_full((stems, 1, channels), 1 / channels)
    if own_channels:  # any stem of noise or reverberation follows those
        return torch.cat(
            [torch.eye(channels, dtype=images.dtype, device=images.device).unsqueeze(-2), evenly[channels:]]
        )
    if isinstance(spatial, Unlocated):
        return evenly
    if not spatial.per_frequency:
        gains = spatial.vectors()[..., 0].real.mT.unsqueeze(-2)
        return gains * gains.abs().amax(-1, keepdim=True)
    shapes = spatial.covariances()
    levels = shapes[..., : packed.order(shapes, -2), :].mean(-1)
    loudest = torch.cat([LOUDER * levels[..., :1], levels[..., 1:]], -1).argmax(-1)
    return (loudest[..., None, None] == torch.arange(channels, device=images.device)).to(images.dtype)


def _beamformed(mixture: Mixture, images: Tensor, weights: Tensor) -> Tensor:
    """Each source (..., source, 1, sample), by a Wiener filter against all else.

    The filter runs on the source's own image: on the mixture, a fixed filter would let the others back in.
    """
    stft, count = Stft.lasting(WINDOW_MS, mixture.sample_rate), len(mixture.names)
    whole, tracks = stft.analyse(images.sum(-3)), []
    for image, reference in zip(images.unbind(-3)[:count], weights.unbind(-3), strict=False):
        spectrum = stft.analyse(image)
        target, rest = (beamforming.covariance(x).to(torch.complex128) for x in (spectrum, whole - spectrum))
        filters = beamforming.mwf(target, rest, LOADING).to(spectrum.dtype) * reference.unsqueeze(-2)
        tracks.append(beamforming.apply(filters.sum(-1), spectrum))
    return stft.synthesise(torch.stack(tracks, -3), images.shape[-1]).unsqueeze(-2)
