"""Refining stems from any separator. Each layer mends only a fault that the stems show. This goes beyond the papers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial import bleed, full_rank
from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.spatial.full_rank import of_images
from torchsep.models.spatial.rank_one import RankOne
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option

# The stems are judged under this window, in the band that holds most sound, on at most this many frames.
WINDOW_MS, BAND_HZ, MOST_FRAMES = 64, 8000, 400
# Relative amplitudes: of the faintest leakage that counts, and of stems that truly overlap.
FAINTEST, OVERLAPPING = 3e-3, 0.15
# Independent stems have a phase locking under CHANCE_LOCKING. Unmixing is kept only if it lowers the locking by the
# share UNLOCKED.
CHANCE_LOCKING, UNLOCKED = 0.1, 0.5
# Panned stems are put back on their directions if their energy off those is under this many times the error of their
# sum.
OFF_DIRECTION = 4
# Stems from soft masks lock their phases. The filter's weight rises from none to full over this range of locking.
MASK_LOCKING = (0.35, 0.6)
NEEDS = Needs(sample_rate=math.inf, block_seconds=15)


@dataclass(frozen=True)
class BleedLayer(Layer):
    """Sets the stems' levels, and takes out of each the copies of the others that leaked into it.

    It does so only if the resulting stems are independent. Stems from soft masks are not, and stay as they are.
    """

    kind = "bleed"
    needs = NEEDS
    iterations: int = count_option(8, "Rounds of independent component analysis")

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        stems = mixture.images(estimate)
        stems *= bleed.stem_gains(stems, mixture.waveform)[..., None, None]
        spectra = _sample(stems, mixture.sample_rate)
        matrix = bleed.unmixing(spectra, self.iterations)
        unmixed = (matrix.to(spectra.dtype) @ spectra.flatten(-3)).view(spectra.shape)
        before, after = bleed.phase_locking(spectra, FAINTEST), bleed.phase_locking(unmixed, FAINTEST)
        leaks = ((before > CHANCE_LOCKING / 2) & (after < (1 - UNLOCKED) * before))[..., None, None, None]
        return Outcome(mixture.adopt(torch.where(leaks, (matrix @ stems.flatten(-2)).view(stems.shape), stems)))


@dataclass(frozen=True)
class RefilterLayer(Layer):
    """Makes the stems sum to the mixture, and sharpens masks with a multichannel Wiener filter.

    In a panned mix, each stem is put back on its source's direction. Stems that show no fault stay as they are.
    """

    kind = "refilter"
    needs = NEEDS
    share: float = option(
        0.5, "The most weight of the filter against the stems, where they are not panned", low=0, high=1
    )

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        stems = mixture.images(estimate)
        spectra = mixture.stft.analyse(stems)
        rest = mixture.spectrum - spectra.sum(-4)
        # Between equal errors and errors that grow with a stem's power, since either may be true.
        weights = (local_mean(power(spectra).sum(-3), (3, 3)) + FLOOR).sqrt()
        refined = spectra + (weights / weights.sum(-3, keepdim=True)).unsqueeze(-3) * rest.unsqueeze(-4)
        sample = _sample(stems, mixture.sample_rate)
        locking = bleed.phase_locking(sample, FAINTEST)
        if isinstance(mixture.spatial, RankOne) and not mixture.spatial.per_frequency:
            panned, stray = _on_their_directions(mixture, spectra)
            faulty = (locking > CHANCE_LOCKING) | (stray < OFF_DIRECTION * power(rest).sum((-3, -2, -1)))
            refined = torch.where(faulty[..., None, None, None, None], panned, refined)
        elif stems.shape[-2] > 1:
            low, high = MASK_LOCKING
            locking = locking.minimum(bleed.phase_locking(sample, OVERLAPPING))
            share = self.share * ((locking - low) / (high - low)).clamp(0, 1)
            refined += share[..., None, None, None, None] * (_wiener(mixture, refined) - refined)
        return Outcome(mixture.adopt(stems.add_(mixture.stft.synthesise(refined - spectra, stems.shape[-1]))))


def _wiener(mixture: Mixture, spectra: Tensor) -> Tensor:
    """The full-rank filter with the stems' covariances. Shares by magnitude give back their masks."""
    magnitudes = power(spectra).sum(-3).sqrt() + FLOOR
    prior = magnitudes * magnitudes.sum(-3, keepdim=True) + FLOOR
    return full_rank.refined_mean(mixture.spectrum, of_images(spectra).shapes, prior, 1)


def _on_their_directions(mixture: Mixture, spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Images that lie on their gains and sum to the mixture, and the energy (...) that the stems had off them."""
    gains = mixture.spatial.vectors().transpose(-3, -2).unsqueeze(-2)
    along = (gains * spectra).sum(-3, keepdim=True) * gains
    stray = local_mean(power(spectra - along).sum(-3), (3, 3))
    # What is left over goes to the stems that are both loud and wrong.
    errors = (power(along).sum(-3) * stray).sqrt() + FLOOR**2
    return along + mixture.spatial.filter(mixture.spectrum - along.sum(-4), errors), stray.sum((-3, -2, -1))


def _sample(stems: Tensor, rate: float) -> Tensor:
    stft = Stft.lasting(WINDOW_MS, rate)
    spectra = stft.analyse(stems)[..., : round(BAND_HZ * stft.length / rate) + 1]
    return spectra[..., :: math.ceil(spectra.shape[-2] / MOST_FRAMES), :].contiguous()
