"""Separating one channel with no training (Rapaport 2011, sections 2.2 and 2.3). Stems go from low to high."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.codebooks import ica, subspaces
from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR, power, running_sum, summed_power
from torchsep.kernels.signal.neighbourhood import local_mean
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.kernels.survey import affinity, emd, structures
from torchsep.kernels.survey.hearing import frequencies
from torchsep.kernels.voice import pitch
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import masked_images, wiener_masks
from torchsep.layers.codebooks.decoder import SingleChannel
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option

# Pitches are tried at these steps, on the spectrum up to this frequency. The bins above follow its top octave.
STEP_CENTS, TOP_HZ = 15, 6000
# How much an instrument's range counts in choosing its note, how often each chooses, and the share of the magnitude
# that every one is granted, so that what no note explains is divided evenly.
RANGE_WEIGHT, ROUNDS, UNEXPLAINED = 0.125, 2, 0.02
# For each affinity, the distance at which it has fallen to 1 / e: in the pitch on whose harmonic a point lies
# (octaves), in time (s), in frequency (Hz), and in how fast the level changes (dB/s).
CUE_SCALES = (
    (0.4, math.inf, math.inf, math.inf),
    (math.inf, 0.1, 100, math.inf),
    (math.inf, 0.05, math.inf, 100),
)


@dataclass(frozen=True)
class Pitched(SingleChannel):
    """A layer that first finds as many pitches in each frame as there are sources."""

    needs = Needs(estimate=False, block_seconds=60)

    pitches_hz: tuple[float, float] = option((55, 1800), "The lowest and the highest pitch", low=20, high=4000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pitches_hz[0] >= self.pitches_hz[1]:
            raise ConfigError(f"pitches_hz must be [lower, upper], not {list(self.pitches_hz)}")

    @abstractmethod
    def masks(self, mixture: Mixture, magnitude: Tensor, notes: structures.Notes, fitting: Fitting) -> Tensor:
        """(..., source, frame, freq) for the magnitude (..., frame, freq)."""

    def axes(self, mixture: Mixture) -> tuple[Tensor, float, Tensor]:
        """The bins' frequencies, their spacing, and the pitches that are tried."""
        (low, high), spacing, like = self.pitches_hz, mixture.sample_rate / mixture.stft.length, mixture.waveform
        steps = torch.arange(math.ceil(1200 * math.log2(high / low) / STEP_CENTS), dtype=like.dtype, device=like.device)
        hertz = frequencies(mixture.stft, mixture.sample_rate, like)[: math.ceil(TOP_HZ / spacing)]
        return hertz, spacing, low * 2 ** (steps * (STEP_CENTS / 1200))

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        spectrum, axes = mixture.stft.analyse(mixture.waveform - mixture.waveform.mean(-1, True)), self.axes(mixture)
        magnitude = summed_power(spectrum[..., : len(axes[0])].unbind(-3)).sqrt()
        masks = self.masks(mixture, magnitude, structures.strongest_notes(magnitude, *axes, mixture.sources), fitting)
        return masked_images(mixture.waveform, mixture.stft, spectrum, masks), Learned()


@dataclass(frozen=True)
class HarmonicStructuresLayer(Pitched):
    """Finds each instrument's average harmonic structure, and its note in each frame (Rapaport 2011, section 2.2).

    An instrument plays one note at a time, in a narrow range.
    """

    kind = "harmonic-structures"

    iterations: int = count_option(10, "Of the clustering")

    def masks(self, mixture: Mixture, magnitude: Tensor, notes: structures.Notes, fitting: Fitting) -> Tensor:
        hertz, spacing, candidates = self.axes(mixture)
        heard = structures.structures_of(magnitude, notes.pitches, spacing)
        found = structures.clustered(notes, heard, self.iterations)
        templates = structures.templates(found.structures, candidates, hertz, spacing)
        likely = (-RANGE_WEIGHT * found.out_of_range(candidates)).softmax(-1)
        parts = structures.played(magnitude, templates, likely, ROUNDS)
        return wiener_masks(parts + UNEXPLAINED * magnitude.unsqueeze(-3), 2)


@dataclass(frozen=True)
class SpectralClusteringLayer(Pitched):
    """Clusters the time-frequency points that belong together by auditory cues (Rapaport 2011, section 2.2).

    Their affinity is a sum of three: a like pitch, nearness, and rising and falling together. Only `landmarks` are
    clustered, which are drawn by their magnitude. Every point then joins them by its affinities.
    """

    kind = "spectral-clustering"

    pitches_hz: tuple[float, float] = option((70, 400), low=20, high=4000)
    landmarks: int = option(256, "The points that are clustered", low=16, high=4096)
    weights: tuple[float, float, float] = option(
        (1.0, 1.0, 1.0), "Of pitch, nearness and common fate", low=1e-6, high=MOST_VALUE
    )
    sharpness: float = option(1.0, "Masks are the affinities to this power", low=0.1, high=8)

    def masks(self, mixture: Mixture, magnitude: Tensor, notes: structures.Notes, fitting: Fitting) -> Tensor:
        cues = self._cues(mixture, magnitude, notes).flatten(-3, -2)
        weighing = [uploaded(torch.tensor(x, dtype=torch.float64), cues) for x in (CUE_SCALES, self.weights)]
        totals = running_sum(magnitude.flatten(-2) + FLOOR)
        draws = fitting.uniform(self.landmarks, like=cues) * totals[..., -1:]
        marks = cues.take_along_dim(torch.searchsorted(totals, draws).clamp_max(cues.shape[-2] - 1).unsqueeze(-1), -2)
        rows = affinity.embedding(affinity.affinities(marks, marks, *weighing), mixture.sources)
        members = kmeans(rows, fitting.uniform(mixture.sources, 4, like=rows), 10)
        members = members / members.sum(-1, keepdim=True).clamp_min(1)
        members = members.take_along_dim((members @ marks[..., :1]).argsort(-2), -2)
        blocks = frame_blocks(cues.shape[-2], marks[..., 0].numel(), cues)
        votes = torch.cat([members @ affinity.affinities(marks, cues[..., x, :], *weighing) for x in blocks], -1)
        return wiener_masks(votes.unflatten(-1, magnitude.shape[-2:]), self.sharpness)

    def _cues(self, mixture: Mixture, magnitude: Tensor, notes: structures.Notes) -> Tensor:
        """(..., frame, freq, cue), as CUE_SCALES lists them."""
        (hertz, spacing, _), step = self.axes(mixture), mixture.stft.hop / mixture.sample_rate
        fits = pitch.combs(notes.pitches, hertz, spacing) * notes.strengths.unsqueeze(-1)
        octaves = notes.pitches.log2().unsqueeze(-1).take_along_dim(fits.argmax(-3, keepdim=True), -3).squeeze(-3)
        seconds = torch.arange(magnitude.shape[-2], dtype=hertz.dtype, device=hertz.device).unsqueeze(-1) * step
        levels = 20 * (local_mean(magnitude, (1, 3)) + 1e-3).log10()
        slopes = pad(levels[..., 2:, :] - levels[..., :-2, :], (0, 0, 1, 1)) / (2 * step)
        return torch.stack(torch.broadcast_tensors(octaves, seconds, hertz, slopes), -1)


@dataclass(frozen=True)
class EmdIcaLayer(SingleChannel):
    """Ensemble empirical mode decomposition, then ICA on the modes (Rapaport 2011, section 2.3).

    Components with like spectra make a stem. It suits sources that lie in different octaves.
    """

    kind = "emd-ica"
    needs = Needs(estimate=False, sample_rate=16_000)

    modes: int = option(8, "How many the signal is split into", low=2, high=16)
    sifts: int = count_option(6, "For each mode")
    pairs: int = count_option(2, "Each adds a noise once and subtracts it once, and the modes are averaged")
    noise: float = option(0.2, "Its level beside the signal's", low=0, high=10)
    iterations: int = count_option(20, "Of the ICA")

    def check(self, sources: int) -> None:
        if self.modes < sources:
            raise ConfigError(f"{self.modes} modes cannot make {sources} sources; raise emd-ica.modes")

    @property
    def steps(self) -> int:
        return self.pairs

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        modes = self._modes(mixture.waveform - mixture.waveform.mean(-1, keepdim=True), fitting)
        samples = modes.mT.flatten(-3, -2)
        filters, functions = ica.whitening(samples.mT @ samples / samples.shape[-2], 1e-6)
        white, rotation = samples @ filters.mT, torch.eye(self.modes, dtype=modes.dtype, device=modes.device)
        for _ in range(self.iterations):
            rotation = ica.rotated(rotation, *ica.contrast_sums(white, rotation))
        # A component's part in the signal is its part in all modes.
        shares = (rotation @ functions).sum(-1, keepdim=True) * (rotation @ filters)
        components = shares.unsqueeze(-3) @ modes
        spectra = power(mixture.stft.analyse(components)).sum((-4, -2))
        members = subspaces.grouped(subspaces.divergences(spectra), spectra.sum(-1), mixture.sources)
        images = (subspaces.from_low_to_high(members, spectra).unsqueeze(-3) @ components).transpose(-3, -2)
        return images + (mixture.waveform - images.sum(-3)).unsqueeze(-3) / mixture.sources, Learned()

    def _modes(self, waveform: Tensor, fitting: Fitting) -> Tensor:
        """(..., channel, mode, sample)"""
        level = self.noise * waveform.square().mean((-2, -1), keepdim=True).sqrt()
        total = waveform.new_zeros(())
        for _ in range(self.pairs):
            noise = level * (fitting.uniform(waveform.shape[-1], like=waveform) - 0.5) * math.sqrt(12)
            total = total + emd.modes(torch.stack([waveform + noise, waveform - noise]), self.modes, self.sifts).sum(0)
            fitting.tick()
        return total / (2 * self.pairs)
