"""What a layer works on: the mixture, with what is known of where its sources are."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, partial

import torch
from torch import Tensor

from torchsep.compat.mixture import released_mixture
from torchsep.kernels.parallel import lazy, spread
from torchsep.kernels.planes import FLOOR, summed_power
from torchsep.kernels.signal.stft import Stft
from torchsep.layers.stems import Role, Stem, extended
from torchsep.models.activity import count_ticks, frames_to_ticks, ticks_to_frames
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.trained import Model


@released_mixture
@dataclass(frozen=True)
class Mixture:
    """One block of the recording, and what is known of it.

    Attributes:
        waveform: (..., channel, sample), at a mean power of 1.
        sample_rate: Of the band that the stack models.
        stft: Has `analyse(signal)` and `synthesise(spectrum, samples)`.
        stems: Each `Stem`: the sources, then any noise, then any reverberation.
        positions: A spatial model; None until a layer has found one.
        models: The trained models of the first sources.
        ordered: Whether the estimate's sources are in the order of `stems`, and not in that of a blind search.
        trained: The models that tell stems apart, by their kind.
        activity: For each stem's name, the log odds (..., tick) that it sounds, every 10 ms, once they are given or
            a layer has found them.
        labelled: The names whose activity the caller gave.
        held: The `Learned.positions` of the run on excerpts, which a layer keeps to or starts from. A block in which a
            source is silent would otherwise hand that source's stem to another.
        centre: In surround sound, the channel of the centre loudspeaker.
    """

    waveform: Tensor
    sample_rate: float
    stft: Stft
    stems: tuple[Stem, ...]
    positions: Spatial | None = None
    references: Tensor | None = None  # true images (..., source, channel, sample), for oracle diagnosis alone
    models: tuple[Model, ...] = ()
    ordered: bool = False
    _: KW_ONLY
    trained: Mapping[str, Model] = field(default_factory=dict)
    activity: Mapping[str, Tensor] = field(default_factory=dict)
    labelled: frozenset[str] = frozenset()
    estimates: Tensor | None = None  # the caller's stems (..., source, channel, sample)
    removed: Mapping[Role, Tensor] = field(default_factory=dict)  # what was taken out of the waveform, in its shape
    held: Mapping[Hashable, Tensor] = field(default_factory=dict)
    centre: int | None = None

    @property
    def sources(self) -> int:
        """The length of an estimate's source axis: the stems that are still in the waveform, with any noise."""
        return sum(stem.role not in self.removed for stem in self.stems)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the stems whose role is "source"."""
        return tuple(stem.name for stem in self.stems if stem.role == "source")

    def has(self, role: Role) -> bool:
        """Whether a stem has this role."""
        return any(stem.role == role for stem in self.stems)

    def with_stem(self, stem: Stem, waveform: Tensor | None = None) -> "Mixture":
        """With a stem of noise, which becomes the last source, or of reverberation, whose waveform is taken out."""
        mixture = replace(self, stems=extended(self.stems, stem))
        if waveform is None:
            return mixture
        removed = self.removed[stem.role] + waveform if stem.role in self.removed else waveform
        return replace(mixture, waveform=self.waveform - waveform, removed={**self.removed, stem.role: removed})

    def with_activity(self, found: Mapping[str, Tensor]) -> "Mixture":
        """With these log odds (..., tick), except for stems whose activity the caller gave."""
        news = {name: log_odds for name, log_odds in found.items() if name not in self.labelled}
        return replace(self, activity={**self.activity, **news})

    def per_frame(self, values: Tensor) -> Tensor:
        """Values (..., tick) as their means (..., frame) under the STFT's windows."""
        return ticks_to_frames(values, self.stft, self.sample_rate, self.frames)

    def per_tick(self, values: Tensor) -> Tensor:
        """Values (..., frame) as (..., tick)."""
        ticks = count_ticks(self.waveform.shape[-1], self.sample_rate)
        return frames_to_ticks(values, self.stft, self.sample_rate, ticks)

    def named(self, names: tuple[str, ...]) -> "Mixture":
        # With other sources. What was found of the earlier ones is dropped, and so are positions for another count.
        if not names or names == self.names:
            return self
        gone = {*self.names} - {*names} - self.labelled
        return replace(
            self,
            stems=(*map(Stem, names), *self.stems[len(self.names) :]),
            activity={name: log_odds for name, log_odds in self.activity.items() if name not in gone},
            positions=self.positions if len(names) == len(self.names) else Unlocated(),
        )

    @property
    def spatial(self) -> Spatial:
        assert self.positions is not None, "only a blind layer runs before the positions are known"
        return self.positions

    @lazy
    def spectrum(self) -> Tensor:
        """(..., channel, frame, freq)"""
        return self.stft.analyse(self.waveform)

    @lazy
    def energy(self) -> Tensor:
        """(..., frame, freq), summed over channels."""
        return summed_power(self.spectrum.unbind(-3))

    @property
    def frames(self) -> int:
        return self.stft.frames(self.waveform.shape[-1])

    @property
    def points(self) -> int:
        return self.frames * self.stft.bins

    def placed(self, spatial: Spatial) -> "Mixture":
        """The same mixture with these positions."""
        placed = replace(self, positions=spatial)
        vars(placed).update({name: vars(self)[name] for name in ("spectrum", "energy") if name in vars(self)})
        return placed

    def rescaled(self, factor: float, overlap: float | None) -> "Mixture":
        return self.under(self.stft.scaled(factor, overlap))

    def under(self, stft: Stft) -> "Mixture":
        if stft == self.stft:
            return self
        return replace(self, stft=stft, positions=self.spatial.resampled(stft.bins))

    def reordered(self, order: Tensor) -> "Mixture":
        # In the caller's order, which has source order[..., n] in place n.
        return replace(self, positions=self.spatial.reordered(order), ordered=True)

    def posterior(self, prior: Tensor) -> Estimate:
        """The Wiener estimate under source variances (..., source, frame, freq)."""
        return self.spatial.estimate(self.spectrum, prior.clamp_min(FLOOR))

    def refiltered(self, estimate: Estimate, prior: Tensor) -> Estimate:
        """An estimate under new variances. One that knows more than its variances do takes only the change."""
        filtered = self.posterior(prior)
        if estimate.waveforms is None:
            return filtered
        change = filtered.spectra() - self.posterior(estimate.prior).spectra()
        images = self.stft.synthesise(change, self.waveform.shape[-1]).add_(estimate.waveforms)
        return self.adopt(images, filtered.prior)

    def masked(self, masks: Tensor) -> Estimate:
        """The estimate in which source n has the whole of a point with probability masks (..., source, frame, freq)."""
        return Estimate(
            lambda: masks.square() * self.energy.unsqueeze(-3),
            lambda: masks * (1 - masks) * self.energy.unsqueeze(-3),
            lambda: (masks * self.energy.unsqueeze(-3)).add_(FLOOR),
            lambda: masks.unsqueeze(-3) * self.spectrum.unsqueeze(-4),
        )

    def equal_shares(self) -> Estimate:
        return replace(self.masked(self.waveform.new_full((self.sources, 1, 1), 1 / self.sources)), uninformed=True)

    def images(self, estimate: Estimate) -> Tensor:
        """The estimate's waveforms, (..., source, channel, sample)."""
        if estimate.waveforms is not None:
            return estimate.waveforms.clone()
        return self.stft.synthesise(estimate.spectra(), self.waveform.shape[-1])

    def adopt(self, images: Tensor, prior: Tensor | None = None) -> Estimate:
        """The estimate that has these waveforms as its mean. Their own power stands in for a missing `prior`."""

        @cache
        def strength() -> Tensor:
            return torch.stack(
                spread(lambda image: summed_power(self.stft.analyse(image).unbind(-3)), images.unbind(-3)), -3
            )

        def floored() -> Tensor:
            return (strength() if prior is None else prior).clamp_min(FLOOR)

        spectra = partial(self.stft.analyse, images)
        return Estimate(strength, lambda: self.posterior(floored()).variance, floored, spectra, images)
