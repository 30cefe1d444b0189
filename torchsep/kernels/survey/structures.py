"""Average harmonic structures (Duan et al. 2008; Rapaport 2011, section 2.2).

    magnitude (..., frame, freq)    hertz (freq,)    candidates, the pitches that are tried (pitch,)

A structure (..., harmonic) holds the amplitudes of a note's harmonics in decibels, where the strongest has 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.kernels.planes import FLOOR
from torchsep.kernels.voice import pitch

HARMONICS, LEAST_DB = 20, -50.0
# How far a note strays from its source's mean: in each of the harmonics that are compared, and at least in pitch.
COMPARED, SPREAD_DB, LEAST_OCTAVES = 8, 10.0, 0.25


class Notes(NamedTuple):
    pitches: Tensor  # (..., note, frame), in hertz
    strengths: Tensor  # the same shape


class Instruments(NamedTuple):
    structures: Tensor  # (..., source, harmonic)
    octaves: Tensor  # (..., source, 1), the mean of log2 of the pitch
    spreads: Tensor  # its deviation

    def out_of_range(self, pitches: Tensor) -> Tensor:
        """Minus the log-density (..., source, n) of pitches (..., 1, n), up to a constant."""
        return ((pitches.log2() - self.octaves) / self.spreads).square() / 2 + self.spreads.log()


def strongest_notes(magnitude: Tensor, hertz: Tensor, spacing: float, candidates: Tensor, count: int) -> Notes:
    """In each frame, the pitch with the greatest harmonic sum, then that of what its harmonics leave, and so on."""
    sieve, rest, found = pitch.sieve(candidates, hertz, spacing), magnitude.sqrt(), []
    for _ in range(count):
        strengths, index = (rest @ sieve.mT).max(-1)
        found.append((candidates.take(index), strengths.clamp_min(0).square()))
        rest = rest * (1 - pitch.combs(found[-1][0], hertz, 1.5 * spacing))
    return Notes(*(torch.stack(column, -2) for column in zip(*found, strict=True)))


def structures_of(magnitude: Tensor, pitches: Tensor, spacing: float) -> Tensor:
    """(..., note, frame, harmonic) for pitches (..., note, frame), from the greatest of the three bins about each."""
    peaks = max_pool1d(magnitude.reshape(-1, *magnitude.shape[-2:]), 3, 1, 1).view(magnitude.shape)
    orders = torch.arange(1, HARMONICS + 1, device=pitches.device)
    bins = (pitches.unsqueeze(-1) * orders / spacing).round().long().clamp_max(magnitude.shape[-1])
    amplitudes = pad(peaks, (0, 1)).unsqueeze(-3).take_along_dim(bins, -1) + FLOOR
    return (20 * (amplitudes / amplitudes.amax(-1, keepdim=True)).log10()).clamp_min(LEAST_DB)


def clustered(notes: Notes, structures: Tensor, iterations: int) -> Instruments:
    """As many sources as each frame has notes, by EM. At first the lowest note of each is the first source's."""
    sources = notes.pitches.shape[-2]
    ranks = notes.pitches.argsort(dim=-2, stable=True).argsort(-2).flatten(-2).unsqueeze(-2)
    members = (ranks == torch.arange(sources, device=ranks.device).unsqueeze(-1)).to(structures)
    pitches, strengths = (values.flatten(-2).unsqueeze(-2) for values in notes)
    structures, octaves = structures.flatten(-3, -2), pitches.log2()
    for _ in range(iterations):
        weights = members * strengths + FLOOR
        weights = weights / weights.sum(-1, keepdim=True)
        centres = weights @ octaves.mT
        spreads = (weights * (octaves - centres).square()).sum(-1, keepdim=True).sqrt().clamp_min(LEAST_OCTAVES)
        found = Instruments(weights @ structures, centres, spreads)
        unlike = (structures.unsqueeze(-3) - found.structures.unsqueeze(-2))[..., :COMPARED].square().sum(-1)
        members = (-unlike / (2 * SPREAD_DB**2) - found.out_of_range(pitches)).softmax(-2)
    return found


def templates(structures: Tensor, candidates: Tensor, hertz: Tensor, spacing: float) -> Tensor:
    """The magnitudes (..., source, pitch, freq) of each source's note at each pitch, of unit norm."""
    orders = (hertz / candidates.unsqueeze(-1)).round().long().clamp(1, HARMONICS) - 1
    amplitudes = (10 ** (structures / 20)).index_select(-1, orders.flatten()).unflatten(-1, orders.shape)
    notes = amplitudes * pitch.combs(candidates, hertz, spacing)
    return notes / notes.norm(dim=-1, keepdim=True)


def played(magnitude: Tensor, notes: Tensor, likely: Tensor, rounds: int) -> Tensor:
    """Each source's magnitudes (..., source, frame, freq). In turn, each plays the note that explains most of the rest.

    `notes` are the `templates`, and `likely` (..., source, pitch) weighs how much each explains.
    """
    parts = [torch.zeros_like(magnitude) for _ in range(notes.shape[-3])]
    for _ in range(rounds):
        for source, own in enumerate(notes.unbind(-3)):
            rest = (magnitude - sum(parts) + parts[source]).clamp_min(0)
            gains = rest @ own.mT
            best = (gains * likely[..., source, None, :]).argmax(-1, keepdim=True)
            parts[source] = gains.gather(-1, best) * own.take_along_dim(best, -2)
    return torch.stack(parts, -3)
