"""The filters that the network sets, and the energies of what they let through.

A stem's estimate is  [mid, side] = [[a + id, c], [c, b + id]] [M, S]  at every point of the mixture's mid M and side S.
The cross term c lets a filter point to one side, and d turns the phase. Every network sets a; b is a if it sets no
other, and c and d are 0.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsep.kernels.planes import add_up, summed_power
from torchsep.models.network.cues import Bands
from torchsep.models.network.grid import Grid

# Each (..., stem, frame, band), under the names "mid" for a, "side" for b, "cross" for c and "turn" for d.
Masks = Mapping[str, Tensor]


def from_logits(logits: Masks) -> dict[str, Tensor]:
    """The stems' filters then sum to the identity."""
    shares = {term: values.softmax(-3) for term, values in logits.items() if term in ("mid", "side")}
    return {term: (values - values.mean(-3, keepdim=True)) / 4 for term, values in logits.items()} | shares


def filtered(spectrum: Tensor, masks: Masks, stem: int, grid: Grid) -> Tensor:
    """One stem's estimate from the mid and sides (..., channel, frame, freq)."""
    channels, frames, bins = spectrum.shape[-3:]

    def fine(term: str) -> Tensor:
        return grid.to_bins(masks[term][..., stem : stem + 1, :frames, :], bins)

    gains = fine("mid")
    if channels > 1 and "side" in masks:
        gains = torch.cat([gains, *[fine("side")] * (channels - 1)], -3)
    found = spectrum * (torch.complex(gains, fine("turn").expand_as(gains)) if "turn" in masks else gains)
    return found.add_(spectrum.flip(-3) * fine("cross")) if channels == 2 and "cross" in masks else found


def moments(bands: Bands, truth: Tensor, terms: tuple[str, ...]) -> Tensor:
    """For true stems s (stem, channel, frame, freq): |s|^2, then Re(y conj(s)) for the signal y that each term weighs.

    The result is (1 + term, stem, frame, band). With the mixture's powers it gives any filter's error on the bands.
    """
    mixture, stems = bands.spectrum.unbind(-3), truth[..., : bands.grid.bins].unbind(-3)

    def along(first: Tensor, second: Tensor) -> Tensor:
        return torch.mul(first.real, second.real).addcmul_(first.imag, second.imag)

    def product(term: str) -> Tensor:
        if term == "turn":
            pairs = zip(mixture, stems, strict=True)
            return add_up(torch.mul(x.real, s.imag).addcmul_(x.imag, s.real, value=-1) for x, s in pairs)
        if term == "cross":
            return along(mixture[1], stems[0]).add_(along(mixture[0], stems[1]))
        channels = [1] if term == "side" else [0] if "side" in terms else range(len(stems))
        return add_up(along(mixture[channel], stems[channel]) for channel in channels)

    return torch.stack([bands.in_bands(summed_power(stems)), *(bands.in_bands(product(term)) for term in terms)])


def energy(masks: Masks, mid: Tensor, side: Tensor, in_phase: Tensor) -> Tensor:
    """Of the estimates (..., stem, frame, band), from |M|^2, |S|^2 and Re(M conj(S)) as (..., 1, frame, band)."""
    a, total = masks["mid"], mid + side
    if "side" in masks:
        b, c = masks["side"], masks["cross"]
        found = a.square() * mid + b.square() * side + c * (c * total + (a + b) * (2 * in_phase))
    else:
        found = a.square() * total
    return found + masks["turn"].square() * total if "turn" in masks else found
