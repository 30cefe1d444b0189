"""A picture and a playable preview of the mixture and of each stem, from the stems' files."""

import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.image import imsave
from torch import Tensor

from torchsep.io.mp3 import encode_mp3
from torchsep.io.reading import chunks, open_audio
from torchsep.io.sound import Sound
from torchsep.io.speakers import NAMES
from torchsep.kernels.planes import power
from torchsep.kernels.signal.stft import Stft

# A browser holds the previews unpacked, so they are cut to this many seconds, and to this many over all tracks.
PREVIEW_SECONDS, ALL_PREVIEWS_SECONDS = 360, 1500
COLUMNS, ROWS, LOWEST_HZ, RANGE_DB, WINDOW_MS = 1200, 200, 40, 75, 64
# So that the MP3 encoder's overshoot does not clip.
HEADROOM = 0.9


@dataclass(frozen=True)
class Track:
    png: bytes
    mp3: bytes
    share: float  # of the mixture's energy


def preview_seconds(stems: int) -> float:
    return min(PREVIEW_SECONDS, ALL_PREVIEWS_SECONDS // (stems + 1))


def height_of(hertz: Tensor, rate: float) -> Tensor:
    """From 0 at the bottom of a picture to 1 at its top. The scale is linear in the bass and logarithmic above."""
    return torch.log1p(hertz / (5 * LOWEST_HZ)) / np.log1p(rate / 2 / (5 * LOWEST_HZ))


def make_tracks(stems: Sequence[Path], rate: int, samples: int) -> list[Track]:
    """The mixture, then each stem. They share one colour scale and one level."""
    stft = Stft.near(WINDOW_MS * rate / 1000, 0.5, "hann")
    edges = np.linspace(0, samples, min(COLUMNS, max(1, 4 * samples // stft.hop)) + 1).round().astype(int)
    columns, energies, peak = [], torch.zeros(len(stems) + 1, dtype=torch.float64), 0.0
    rows, recent = _rows(stft.bins, rate), torch.zeros(())
    for block in _read(stems, np.diff(edges).tolist()):
        energies += block.double().square().sum((-2, -1))
        peak = max(peak, float(block.abs().max()))
        # A column shorter than the window borrows from those before it.
        recent = torch.cat([recent if recent.ndim else block.new_zeros(*block.shape[:-1], stft.length), block], -1)
        frames = recent[..., -max(stft.length, block.shape[-1]) :].unfold(-1, stft.length, stft.hop)
        spectra = torch.fft.rfft(frames.double() * torch.hann_window(stft.length))
        columns.append(power(spectra).mean((-3, -2)) @ rows)
        recent = recent[..., -stft.length :]
    pictures = torch.stack(columns, -1).flip(-2)
    decibels = 10 * (pictures / pictures.max().clamp_min(1e-300) + 1e-12).log10()
    gain, shown = HEADROOM / max(peak, HEADROOM), min(samples, round(preview_seconds(len(stems)) * rate))
    return [
        Track(_png(picture), _mp3(stems if index == 0 else stems[index - 1 : index], rate, shown, gain), float(share))
        for index, (picture, share) in enumerate(zip(decibels, energies / energies[0].clamp_min(1e-300), strict=True))
    ]


def _read(stems: Sequence[Path], lengths: Sequence[int]) -> Iterator[Tensor]:
    """Consecutive (track, channel, sample), with the stems' sum for the first track."""
    with ExitStack() as stack:
        sounds = [stack.enter_context(open_audio(path)) for path in stems]
        for length in lengths:
            block = torch.from_numpy(np.stack([sound.read(length) for sound in sounds]))
            yield torch.cat([block.sum(0, keepdim=True), block])


def _rows(bins: int, rate: float) -> Tensor:
    """(freq, row): each row averages the bins that it covers, or else those on either side of it."""
    position = height_of(torch.linspace(0, rate / 2, bins, dtype=torch.float64), rate) * (ROWS - 1)
    reach = torch.gradient(position)[0].clamp_min(1).unsqueeze(-1)
    weights = (1 - (position.unsqueeze(-1) - torch.arange(ROWS)).abs() / reach).clamp_min(0)
    return weights / weights.sum(0)


def _png(decibels: Tensor) -> bytes:
    imsave(
        file := io.BytesIO(),
        decibels.numpy(),
        vmin=-RANGE_DB,
        vmax=0,
        cmap="magma",
        format="png",
        pil_kwargs={"compress_level": 3},
    )
    return file.getvalue()


def _downmix(sound: Sound) -> Tensor:
    """(1 or 2, channel): of surround, each loudspeaker on its side, and otherwise the first and last channel."""
    if not sound.speakers:
        return torch.eye(sound.channels)[sorted({0, sound.channels - 1})]
    names = [NAMES[speaker] for speaker in sound.speakers]
    left = torch.tensor([1 if "left" in name else 0 if "right" in name else 0.5 for name in names])
    return 0.5 * torch.stack([left, 1 - left]).sqrt()


def _mp3(stems: Sequence[Path], rate: int, samples: int, gain: float) -> bytes:
    """The start of the stems' sum, in one or two channels."""
    total = torch.zeros(())
    for path in stems:
        with open_audio(path) as sound:
            weights, pieces = _downmix(sound), []
            for _, chunk in zip(range(0, samples, rate), chunks(sound, rate), strict=False):
                pieces.append(weights @ torch.from_numpy(chunk).float())
        total = total + torch.cat(pieces, -1)
    preview = stems[0].with_suffix(f".preview{stems[0].suffix}")
    encode_mp3(preview, [(total[:, :samples] * gain).numpy()], rate, len(total), preview=True)
    content = preview.read_bytes()
    preview.unlink()
    return content
