"""Letting the classifier hear a recording: its positions first, and its sound only if those leave a doubt."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.parallel import lazy
from torchsep.kernels.signal.resampling import resample
from torchsep.models.listening.classifier import CLASSES, RATE, SECONDS, Features, Opinion, shipped
from torchsep.pipeline.recording import Recording, faded, unit_level

# A longer recording is heard in this many stretches from all over it, so that an introduction does not decide.
STRETCHES = 4
SURE = 0.99


@dataclass(frozen=True)
class Hearing:
    """Of a recording, or of each item of a batch. The networks run on the device of `like`, and the rest on the CPU."""

    recording: Recording
    like: Tensor

    @lazy
    def by_positions(self) -> list[Opinion]:
        return [shipped()(features) for features in self._positions]

    @property
    def delayed(self) -> list[bool]:
        """For each item, whether its sources reach the channels at different times."""
        return [opinion.delayed > 0.5 for opinion in self.by_positions]

    def is_likeliest(self, kind: str) -> list[bool]:
        """For each item, by its positions alone."""
        return [max(CLASSES, key=opinion.probabilities.__getitem__) == kind for opinion in self.by_positions]

    @lazy
    def probabilities(self) -> dict[str, float]:
        """Of each class, as the mean over a batch."""
        opinions = [
            first if features.positions and max(first.probabilities.values()) > SURE else self._with_sound(x, features)
            for first, x, features in zip(self.by_positions, self._excerpts, self._positions, strict=True)
        ]
        return {kind: sum(x.probabilities[kind] for x in opinions) / len(opinions) for kind in CLASSES}

    def _with_sound(self, excerpt: Tensor, features: Features) -> Opinion:
        return shipped()(features.with_sound(excerpt.to(self.like.device), self._rate))

    @property
    def _rate(self) -> float:
        return min(RATE, self.recording.rate)

    @lazy
    def _positions(self) -> list[Features]:
        return [Features.of_positions(excerpt, self._rate) for excerpt in self._excerpts]

    @lazy
    def _excerpts(self) -> list[Tensor]:
        """Each (channel, sample) at unit level."""
        whole = self.recording
        items = [whole] if len(whole.shape) == 2 else [whole.part(slice(n, n + 1)) for n in range(whole.shape[0])]
        joined = (torch.cat([*self._stretches(item)], -1).cpu() for item in items)
        return [unit_level(excerpt.reshape(excerpt.shape[-2:]))[0].float() for excerpt in joined]

    def _stretches(self, item: Recording) -> Iterator[Tensor]:
        if item.seconds <= SECONDS + 1:
            yield item.excerpt(SECONDS + 1, self._rate)
            return
        length = round(SECONDS / STRETCHES * item.rate)
        middles = ((item.pick_seconds(STRETCHES).flatten() + 0.5) * item.rate).long()
        starts = (middles - length // 2).clamp(0, item.samples - length).tolist()
        for stretch in item.stretches(range(start, start + length) for start in starts):
            yield resample(faded(stretch - item.offset.to(stretch), item.rate), item.rate, self._rate)
