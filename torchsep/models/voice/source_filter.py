"""A voice as known harmonics under a smooth envelope, beside music of low rank (after Durrieu et al. 2010)."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spectral import nmf
from torchsep.runtime.fitting import Fitting

ENVELOPE_BANDS, ENVELOPE_TOP_HZ = 12, 8000
START_ITERATIONS = 15


def envelope_bands(hertz: Tensor) -> Tensor:
    """(band, freq): triangles, evenly spaced in mel, that sum to 1."""
    mel = torch.log1p(hertz.clamp_max(ENVELOPE_TOP_HZ) / 700)
    position = mel / torch.log1p(torch.full_like(mel, ENVELOPE_TOP_HZ / 700)) * (ENVELOPE_BANDS - 1)
    centres = torch.arange(ENVELOPE_BANDS, dtype=hertz.dtype, device=hertz.device)
    return (1 - (position - centres.unsqueeze(-1)).abs()).clamp_min(0)


def fit_source_filter(
    magnitude: Tensor, mask: Tensor, harmonics: Tensor, hertz: Tensor, rank: int, iterations: int, fitting: Fitting
) -> Tensor:
    """The magnitudes (..., 2, frame, freq) of voice and music that explain a mixture under the KL divergence.

    The voice is `harmonics` times an envelope for each frame. Both start from what a first `mask` gives them.
    """
    bands, (frames, bins) = envelope_bands(hertz), magnitude.shape[-2:]
    reach = (harmonics @ bands.mT).clamp_min(FLOOR)
    envelopes = (magnitude * mask) @ bands.mT / reach
    rest = magnitude * (1 - mask)
    activations = ((0.5 + fitting.uniform(frames, rank, like=rest)) / rank).expand(*rest.shape[:-2], -1, -1)
    bases = (0.5 + fitting.uniform(rank, bins, like=rest)) * (rest.mean(-2, keepdim=True) + FLOOR)
    for _ in range(START_ITERATIONS):
        activations, bases = nmf.kl_step(rest, activations, bases)
    del rest

    def ratio() -> Tensor:
        model = nmf.product(activations, bases).addcmul_(harmonics, envelopes @ bands)
        return torch.div(magnitude, model, out=model)

    for _ in range(iterations):
        slope = ratio()
        activations = nmf.rescale(activations, slope @ bases.mT, bases.sum(-1).unsqueeze(-2))
        envelopes = nmf.rescale(envelopes, slope.mul_(harmonics) @ bands.mT, reach)
        bases = nmf.rescale(bases, activations.mT @ ratio(), activations.sum(-2).unsqueeze(-1))
        fitting.tick()
    return torch.stack([harmonics * (envelopes @ bands), nmf.product(activations, bases)], -3)
