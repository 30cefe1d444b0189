"""A microphone close to each source: which source a sound belongs to, by the channel in which it is loudest."""

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, power, running_sum
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.signal.stft import Stft

# Levels are compared in this band. Above it, a head or an instrument casts shadows on any microphone.
BAND_HZ, WINDOW_MS = (50, 3000), 128
# A channel's lead over another is the level difference that this share of its sound exceeds.
LEADING = 0.1
# Two sources are never heard apart if their leads add up to less, and their microphones' spectrograms are this alike.
TOGETHER_DB, ALIKE = 17, 0.93
NO_LEAK_DB = 100
# Leakage is measured over this many neighbouring bins.
LEAK_BINS = 9


def swing(waveform: Tensor, sample_rate: float) -> Tensor:
    """The least decibels by which the balance of two channels of (channel, sample) swings over whole frames."""
    frames = _leads(_levels(waveform, sample_rate).mean(-1))
    same = torch.eye(waveform.shape[-2], dtype=torch.bool, device=waveform.device)
    return (frames + frames.mT).masked_fill(same, torch.inf).min()


def leads(waveform: Tensor, sample_rate: float) -> Tensor:
    """The decibels (..., channel, other) by which a channel is louder than another where its own source sounds.

    Players in unison show nothing of what leaks between them, so nothing is taken to.
    """
    levels = _levels(waveform, sample_rate)
    found = _leads(local_mean(levels, (1, 3))[..., ::2].flatten(-2))
    return found + NO_LEAK_DB * ((found + found.mT < TOGETHER_DB) & (_likeness(levels) > ALIKE))


def loudest_masks(spectrum: Tensor, leads: Tensor, sharpness: float) -> Tensor:
    """Masks (..., source, frame, freq) by which channel of (..., channel, frame, freq) is loudest at a point.

    Two sources leak into each other's microphones about equally, so their gains differ by half their leads' difference.
    """
    balance = 10 ** ((leads.mT - leads).mean(-1)[..., None, None] / 20)
    levels = local_mean(power(spectrum), (1, 3)) * balance + FLOOR
    return (sharpness * levels.log() + levels.sqrt().sum(-1, keepdim=True).log()).softmax(-3)


def without_false_bleed(spectra: Tensor, leads: Tensor, margin_db: float) -> Tensor:
    """Images (..., source, channel, frame, freq) with the same sum, in which none leaks more than its lead allows.

    Sources that play in unison, or a source that has next to nothing in a bin, take part of another's sound. Such an
    image is too loud in the other's channel for what its own channel holds, and the excess goes back.
    """
    energies = local_mean(power(spectra).sum(-2), (1, LEAK_BINS)) + FLOOR
    allowed = energies.diagonal(dim1=-3, dim2=-2).mT.unsqueeze(-2) * 10 ** ((margin_db - leads.unsqueeze(-1)) / 10)
    kept = spectra * (allowed / energies).clamp_max(1).unsqueeze(-2)
    kept.diagonal(dim1=-4, dim2=-3).add_((spectra.sum(-4) - kept.sum(-4)).movedim(-3, -1))
    return kept


def _levels(waveform: Tensor, sample_rate: float) -> Tensor:
    stft = Stft.lasting(WINDOW_MS, sample_rate)
    low, high = (round(hertz * stft.length / sample_rate) for hertz in BAND_HZ)
    return power(stft.analyse(waveform)[..., low:high]) + FLOOR


def _likeness(levels: Tensor) -> Tensor:
    """The mean cosine (..., channel, other) of each bin's amplitudes over time, from (..., channel, frame, freq)."""
    amplitudes, norms = levels.sqrt().flatten(-2), levels.sum(-2).sqrt()
    return (amplitudes @ amplitudes.mT) / (norms @ norms.mT)


def _leads(levels: Tensor) -> Tensor:
    """In decibels (..., channel, other), from powers (..., channel, point). A point counts by its amplitude."""
    decibels, rows = 10 * levels.log10(), []
    for ours, amplitudes in zip(decibels.split(1, -2), levels.sqrt().split(1, -2), strict=True):
        ranked, order = (ours - decibels).sort(-1, descending=True)
        sound = running_sum(amplitudes.expand_as(ranked).gather(-1, order))
        rows.append(ranked.gather(-1, (sound < LEADING * sound[..., -1:]).sum(-1, keepdim=True)).mT)
    return torch.cat(rows, -2)
