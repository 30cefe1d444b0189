"""What a stack set apart, the noise and the late reverberation: each goes back to the sources, or into a stem."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.layers.mixture import Mixture
from torchsep.layers.rooms.wpe import reverberated
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.full_rank import of_images, of_scatter


def settle(
    mixture: Mixture, own_stems: Sequence[str], images: Tensor, spatial: Spatial, variance: Tensor | None
) -> tuple[Tensor, Spatial, Tensor | None]:
    """The stems (..., stem, channel, sample), with their positions and variances, from those of a stack's sources."""
    if mixture.late is not None and "reverb" not in own_stems:
        images = reverberated(mixture, images)
    if mixture.noisy and "noise" not in own_stems:
        # Equal shares keep the noise steady, and the error in the stems least.
        images = images[..., :-1, :, :] + images[..., -1:, :, :] / (mixture.sources - 1)
        spatial = of_scatter(spatial.covariances()[..., :-1, :, :])
        variance = None if variance is None else variance[..., :-1, :, :]
    if mixture.late is not None and "reverb" in own_stems:
        images = torch.cat([images, mixture.late.unsqueeze(-3)], -3)
        spatial = _with_reverberation(spatial, mixture, mixture.late)
        variance = None if variance is None else pad(variance, (0, 0, 0, 0, 0, 1))
    return images, spatial, variance


def _with_reverberation(spatial: Spatial, mixture: Mixture, late: Tensor) -> Spatial:
    if isinstance(spatial, Unlocated):
        return spatial
    own = of_images(mixture.stft.analyse(late.unsqueeze(-3))).covariances()
    return of_scatter(torch.cat([spatial.covariances().expand(*own.shape[:-3], -1, -1, own.shape[-1]), own], -3))
