"""The classifier: one hidden layer over the features of the positions, of the sound, or of both."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from torchsep.kernels.signal.channels import downmix
from torchsep.models.listening.positions import position_features
from torchsep.models.listening.sound import sound_features
from torchsep.models.network.shipped import shipped_network
from torchsep.pretrained import LISTENING, model_file

CLASSES = SONG, TALK, ROOM, CLOSE, PANNED = ("song", "talk", "room", "close microphones", "panned mix")
# It hears this many seconds, at up to this rate.
SECONDS, RATE = 10, 16_000
HEARD_THROUGH, OVERLAP = ("band", "speech"), 0.05
# A feature counts as no further than this many deviations from its mean.
FURTHEST = 4


class Features(NamedTuple):
    length: float  # the log of the seconds
    positions: dict[str, float]  # none for one channel
    sound: dict[str, float]  # none until it has been listened to

    @staticmethod
    def of_positions(waveform: Tensor, sample_rate: float) -> "Features":
        """Of an excerpt (channel, sample) at unit level."""
        positions = position_features(waveform, sample_rate) if len(waveform) > 1 else {}
        return Features(math.log(waveform.shape[-1] / sample_rate), positions, {})

    def with_sound(self, waveform: Tensor, sample_rate: float) -> "Features":
        signal = downmix(waveform)
        signal = signal / signal.square().mean().sqrt().clamp_min(1e-6)
        networks = {name: shipped_network(name) for name in HEARD_THROUGH}
        stems = {name: x.separate(signal[None], sample_rate, OVERLAP)[:, 0].cpu() for name, x in networks.items()}
        return self._replace(sound=sound_features(signal.cpu(), stems, sample_rate))


class Opinion(NamedTuple):
    probabilities: dict[str, float]  # of the CLASSES
    delayed: float  # the probability that sources reach the channels at different times, whatever the class


@dataclass(frozen=True)
class Classifier:
    """Its tensors are each group's "mean" and "deviation", and the "weight" and "bias" of two layers."""

    tensors: Mapping[str, Tensor]

    def inputs(self, features: Features) -> Tensor:
        """Each group is standardised, and has one more input that says whether it is there."""
        parts = [self.tensors["sound.mean"].new_tensor([features.length - math.log(SECONDS)])]
        for name, found in (("positions", features.positions), ("sound", features.sound)):
            mean, deviation = self.tensors[f"{name}.mean"], self.tensors[f"{name}.deviation"]
            values = mean.new_tensor([*found.values()]) if found else mean
            parts += [((values - mean) / deviation).clamp(-FURTHEST, FURTHEST), mean.new_tensor([bool(found)])]
        return torch.cat(parts)

    def logits(self, inputs: Tensor) -> Tensor:
        """(..., class + 1); the last is for `Opinion.delayed`."""
        hidden = torch.tanh(inputs @ self.tensors["hidden.weight"] + self.tensors["hidden.bias"])
        return hidden @ self.tensors["output.weight"] + self.tensors["output.bias"]

    def __call__(self, features: Features) -> Opinion:
        logits = self.logits(self.inputs(features))
        # One channel has no positions.
        chances = logits[: len(CLASSES) if features.positions else 2].softmax(0).tolist()
        return Opinion(
            dict.fromkeys(CLASSES, 0.0) | dict(zip(CLASSES, chances, strict=False)), float(logits[-1].sigmoid())
        )


@functools.cache
def shipped() -> Classifier:
    return Classifier(safetensors.torch.load(model_file(LISTENING).read_bytes()))
