"""Sound files as a stream of power spectra, whatever their rates, levels and channels."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.audio.reading import chunks, open_audio
from torchsep.audio.stft import Stft
from torchsep.errors import InputError
from torchsep.kernels.planes import SILENCE, power
from torchsep.training.team import Team

PIECE_SECONDS = 60
LEVEL_SECONDS = 0.05

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """A file that was read from end to end without fault."""

    path: Path
    rate: int
    samples: int
    level: float  # its mean power where it sounds


@dataclass(frozen=True)
class Piece:
    """A stretch of a recording: the unit that is read, stored and shared among processes."""

    recording: Recording
    start: int
    stop: int

    def spectra(self, stft: Stft, sample_rate: int, shifts: Sequence[float], like: Tensor) -> Iterator[Tensor]:
        """Power (frame, freq) on a model's STFT, averaged over channels, at each pitch shift in semitones.

        The window is fitted to the file and not the file to the window, so nothing is resampled. Bins that the file
        does not reach are zero.
        """
        with open_audio(self.recording.path) as sound:
            sound.skip(self.start)
            samples = sound.read(self.stop - self.start).T.astype(np.float64)
        samples = (samples - samples.mean(0)) / math.sqrt(self.recording.level)
        channels = torch.from_numpy(samples).to(like).T
        for shift in shifts:
            ratio = self.recording.rate * 2 ** (shift / 12) / sample_rate
            own = stft.stretched(ratio)
            total = torch.stack([power(own.analyse(channel)[:, : stft.bins]) for channel in channels]).mean(0)
            yield pad(total / ratio, (0, stft.bins - total.shape[-1]))


def survey(paths: Sequence[Path], team: Team) -> list[Recording]:
    """Measure every file, each process its share. A file that cannot be used is reported and left out."""
    found: dict[int, Recording] = {}
    for index in range(team.rank, len(paths), team.size):
        try:
            found[index] = _measure(paths[index])
        except InputError as error:
            log.warning("skipped: %s", error)
    everyone = {index: recording for share in team.collect(found) for index, recording in share.items()}
    if not everyone:
        raise InputError("there is nothing to train on: no file could be read and has sound in it")
    return [everyone[index] for index in sorted(everyone)]


def cut(recordings: Sequence[Recording]) -> list[Piece]:
    """Each recording in equal pieces of at most PIECE_SECONDS."""
    pieces = []
    for recording in recordings:
        count = math.ceil(recording.samples / (PIECE_SECONDS * recording.rate))
        edges = [recording.samples * index // count for index in range(count + 1)]
        pieces += [Piece(recording, edges[index], edges[index + 1]) for index in range(count)]
    return pieces


def _measure(path: Path) -> Recording:
    levels, samples = [np.zeros(0)], 0
    with open_audio(path) as sound:
        rate = sound.rate
        step = math.ceil(LEVEL_SECONDS * rate)
        for chunk in chunks(sound, 200 * step):
            block = chunk.T.astype(np.float64)
            if not np.isfinite(block).all():
                raise InputError(f"{path} has NaN or infinite samples")
            samples += len(block)
            whole = np.pad(block, [(0, -len(block) % step), (0, 0)], "reflect").reshape(-1, step, sound.channels)
            levels.append(whole.var(1).mean(1))
    powers = np.concatenate(levels)
    if not powers.any():
        raise InputError(f"{path} is {'silent' if samples else 'empty'}")
    return Recording(path, rate, samples, float(powers[powers > SILENCE * powers.mean()].mean()))
