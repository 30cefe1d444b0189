"""What a stack set apart, the noise and the late reverberation: each goes back to the sources, or into a stem."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.layers.mixture import Mixture
from torchsep.models.reverberation import reverberated
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.full_rank import of_images, of_scatter
from torchsep.models.speaking import shares_of_speakers


def place_background(
    mixture: Mixture, images: Tensor, spatial: Spatial, variance: Tensor | None
) -> tuple[Tensor, Spatial, Tensor | None]:
    """The kept stems (..., stem, channel, sample), with their positions and variances, from a stack's sources."""
    kept, late = {stem.role for stem in mixture.stems if stem.kept}, mixture.removed.get("reverberation")
    if late is not None and "reverberation" not in kept:
        images = reverberated(images, late, mixture.sample_rate)
    if mixture.has("noise") and "noise" not in kept:
        images = images[..., :-1, :, :] + images[..., -1:, :, :] * _noise_shares(mixture)
        spatial = of_scatter(spatial.covariances()[..., :-1, :, :])
        variance = None if variance is None else variance[..., :-1, :, :]
    if late is not None and "reverberation" in kept:
        images = torch.cat([images, late.unsqueeze(-3)], -3)
        spatial = _with_reverberation(spatial, mixture, late)
        variance = None if variance is None else pad(variance, (0, 0, 0, 0, 0, 1))
    return images, spatial, variance


def _noise_shares(mixture: Mixture) -> Tensor | float:
    """Equal shares keep the noise steady, and the error in the stems least. But a source that rests gets none."""
    if not {*mixture.names} <= mixture.activity.keys():
        return 1 / len(mixture.names)
    active = torch.stack([mixture.activity[name] > 0 for name in mixture.names], -2).to(mixture.waveform.dtype)
    return shares_of_speakers(active, mixture.waveform.shape[-1])


def _with_reverberation(spatial: Spatial, mixture: Mixture, late: Tensor) -> Spatial:
    if isinstance(spatial, Unlocated):
        return spatial
    diffuse = of_images(mixture.stft.analyse(late.unsqueeze(-3))).covariances()
    sources = spatial.covariances().expand(*diffuse.shape[:-3], -1, -1, diffuse.shape[-1])
    return of_scatter(torch.cat([sources, diffuse], -3))
