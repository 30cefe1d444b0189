"""`--remix`: the stems summed at new levels, and written as the input was."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from torch import Tensor

from torchsep.cli.stems import REMIX_NAME
from torchsep.io.atomic import Drafts, staged
from torchsep.io.encodings import ENCODINGS
from torchsep.io.remix.encoders import Audio
from torchsep.io.remix.forms import Form, choose_form, write_remix
from torchsep.io.writing import Metadata, wave_file


@dataclass(frozen=True)
class Remix:
    gains: list[float]  # of each stem
    sound: Audio
    form: Form

    @classmethod
    def planned(cls, gains: list[float], original: Path, track: int, sound: Audio, folder: Path) -> Self:
        """The form is settled before the work, since it names the file. `folder` is one to try it in."""
        with staged(folder) as drafts:
            return cls(gains, sound, choose_form(original, track, sound, drafts.scratch("trial")))

    @property
    def name(self) -> str:
        return REMIX_NAME + self.form.suffix

    def summing(self, stretches: Iterator[Tensor], drafts: Drafts) -> Iterator[Tensor]:
        """Passes on the stretches (stem, channel, sample), and keeps their sum for `write`."""
        shape = self.sound.channels, self.sound.samples
        with wave_file(drafts.scratch(REMIX_NAME), self.sound.rate, shape, ENCODINGS["float"], Metadata()) as write:
            for stems in stretches:
                write(np.tensordot(self.gains, stems.cpu().numpy(), 1))
                yield stems

    def write(self, drafts: Drafts, metadata: Metadata) -> str:
        """Returns what to say of it."""
        gain = write_remix(drafts.scratch(REMIX_NAME), drafts.path(self.name), self.form, self.sound, metadata)
        lowered = [f"is {-20 * math.log10(gain):.2f} dB lower, or it would clip"] * (gain != 1)
        return "; it ".join(["the stems at their new levels", *self.form.remarks, *lowered])
