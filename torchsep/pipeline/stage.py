"""Running a plan's stack on one stretch of a recording, at any level and rate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.audio.resampling import resample
from torchsep.audio.spans import Spans
from torchsep.audio.stft import Stft
from torchsep.fitting import Fitting
from torchsep.kernels.assignment import reorder
from torchsep.methods.layer import Histories, Outcome, run_stack
from torchsep.methods.mixture import Mixture
from torchsep.pipeline import bands, songs
from torchsep.pipeline.recording import unit_level
from torchsep.plan import Plan
from torchsep.spatial.delays import order_left_to_right
from torchsep.spatial.models import Anywhere, Spatial
from torchsep.spectral.model import Model


@dataclass(frozen=True)
class Notes:
    """What a stretch showed, beside its stems."""

    histories: Histories
    spatial: Spatial
    energies: Tensor  # (..., source, channel), of the stems without their offsets, in float64
    vocal: Tensor | None  # (..., tick)
    variance: Tensor | None  # (..., source, frame, freq), if it was asked for


@dataclass(frozen=True)
class Stage:
    """All that the stretches of one recording share."""

    plan: Plan
    sources: int
    rate: float
    modelled_rate: float
    positions: Spatial | None  # None if the first layer finds them
    ordered: bool = False  # whether the caller set the sources' order
    models: tuple[Model, ...] = ()
    segmenter: Model | None = None
    references: Tensor | None = None
    mask_net: Model | None = None
    own_models: bool = False

    @property
    def stft(self) -> Stft:
        return self.plan.stft.at(self.modelled_rate)

    def mixture(self, modelled: Tensor) -> Mixture:
        """For a waveform of level 1 at the modelled rate."""
        given = self.positions, None, self.models, self.ordered, self.segmenter, self.mask_net, self.own_models
        return Mixture(modelled, self.modelled_rate, self.stft, self.sources, *given)

    def separate(self, audio: Tensor, spans: Spans | None, fitting: Fitting, variance: bool) -> tuple[Tensor, Notes]:
        """The stems (..., source, channel, sample) of audio, which sum to it. `spans` count from its start."""
        waveform, level = (x.to(self.plan.device, self.plan.dtype) for x in unit_level(audio))
        level = level.unsqueeze(-1)
        mixture = self.mixture(resample(waveform, self.rate, self.modelled_rate))
        if self.references is not None:
            truth = resample(self.references.to(waveform) / level, self.rate, self.modelled_rate)
            mixture = replace(mixture, references=truth)
        if spans is not None:
            scores = songs.certain_scores(spans, mixture.waveform, self.modelled_rate)
            mixture = replace(mixture, vocal=scores, labelled=True)
        images, notes = self._conclude(run_stack(self.plan.layers, mixture, fitting), level, variance)
        if self.modelled_rate != self.rate and self.plan.opens_with_mask_net and waveform.shape[-2] == 2:
            images = bands.widen_stereo(images, self.modelled_rate, waveform, self.rate)
        elif self.modelled_rate != self.rate:
            panned = not isinstance(notes.spatial, Anywhere) and not notes.spatial.per_frequency
            gains = notes.spatial.vectors() if panned else None
            images = bands.widen(images, self.modelled_rate, waveform, self.rate, gains)
        # A little is left over; sharing it out makes the sum as exact as the precision allows.
        images += images.sum(-3).sub_(waveform).div_(-self.sources).unsqueeze(-3)
        return images.mul_(level), notes

    def _conclude(self, outcome: Outcome, level: Tensor, with_variance: bool) -> tuple[Tensor, Notes]:
        """The stems of level 1 and the notes, left to right unless the caller set the order."""
        mixture = outcome.mixture
        assert mixture is not None
        images, spatial = mixture.images(outcome.estimate), mixture.spatial
        variance = outcome.estimate.variance * level.square() if with_variance else None
        # Later layers may have moved two close sources past each other.
        if spatial.per_frequency and not mixture.ordered:
            order = order_left_to_right(spatial.covariances(), mixture.sample_rate).expand(images.shape[:-2])
            images, spatial = reorder(images, order), spatial.reordered(order)
            variance = None if variance is None else reorder(variance, order)
        norms = torch.linalg.vector_norm(images - images.mean(-1, keepdim=True), dim=-1)
        energies = (norms.double() * level.squeeze(-1)).square()
        return images, Notes(outcome.histories, spatial, energies, mixture.vocal, variance)
