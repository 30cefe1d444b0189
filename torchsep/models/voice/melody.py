"""Following the sung melody with a hidden Markov model over pitches and silence. This goes beyond the papers."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.constants import constant
from torchsep.kernels.parallel import spread
from torchsep.kernels.planes import FLOOR, add_up, sounding
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spectral import markov
from torchsep.kernels.voice import pitch
from torchsep.kernels.voice.hpss import unsteady_part

# Nothing above half this rate says anything of a melody.
RATE = 16_000
WINDOW_MS, HOP_MS = 64, 16
LOWEST_HZ, OCTAVES, STEPS_PER_OCTAVE = 70.0, 3.7, 60
TOP_HZ = 5000
# Long windows that part the voice from held notes: milliseconds, the medians' frames and bins, and each one's share.
UNSTEADY = ((256, 17, 11, 0.3), (512, 5, 15, 0.7))
# Salience is measured on magnitudes to the power COMPRESSION. They are turned down below KNEE_HZ, where bass notes
# outweigh any voice. A long sung note is steady too, so the plain mixture keeps the weight PLAIN_SHARE.
COMPRESSION, KNEE_HZ, PLAIN_SHARE = 0.85, 300, 0.25
# In each frame, a unit of salience adds SALIENCE_ODDS to a pitch's log odds, and an octave's distance from USUAL_HZ
# takes OCTAVE_ODDS off. Both are small, since frames overlap and a posterior that hedges makes a better mask.
SALIENCE_ODDS, OCTAVE_ODDS, USUAL_HZ = 0.026, 0.045, 220
STEP_CENTS, SWITCH = 48, 0.06
# A melody is taken for an instrument's if, over this long, too little of it glides or is unsteady.
GATE_SECONDS, GLIDE_CENTS_PER_SECOND = 12, 500
GLIDE_RANGE, UNSTEADY_RANGE = (0.02, 0.07), (0.15, 0.35)


@dataclass(frozen=True)
class Melody:
    """A posterior over pitches in each frame. What it lacks to 1 is the probability of silence."""

    stft: Stft
    pitches: Tensor  # (pitch,), in hertz
    posterior: Tensor  # (..., frame, pitch)
    unsteady: list[Tensor]  # magnitudes (..., frame, freq up to TOP_HZ) without the held notes, for each long window


def melody_stft(sample_rate: float) -> Stft:
    return Stft(2 * round(WINDOW_MS * sample_rate / 2000), round(HOP_MS * sample_rate / 1000), "hann")


def hertz_of(stft: Stft, sample_rate: float, like: Tensor) -> Tensor:
    return torch.arange(stft.bins, dtype=like.dtype, device=like.device) * (sample_rate / stft.length)


def follow_melody(
    signal: Tensor, sample_rate: float, threshold: float, allowed: Tensor | None, gate: bool, clean: bool = False
) -> Melody:
    """The melody of a mono signal (..., sample), sung only in the `allowed` frames (..., frame) if they are given.

    A pitch needs a salience of `threshold` to be as likely as silence. With `gate`, instruments' melodies are dropped.
    A `clean` signal is mostly voice already, so its held notes are not turned down.
    """
    stft = melody_stft(sample_rate)
    spacing = sample_rate / stft.length
    hertz, pitches = _grids(sample_rate, signal)
    spectrum = stft.analyse(signal)[..., : len(hertz)].contiguous()
    long_windows = () if clean and not gate else UNSTEADY
    parts = spread(
        lambda setting: stft.analyse(_unsteady(signal, sample_rate, *setting[:3]))[..., : len(hertz)].abs(),
        long_windows,
    )
    tilt, sieve = hertz / (hertz.square() + KNEE_HZ**2).sqrt(), _sieve(sample_rate, signal)
    plain = (spectrum.abs() * tilt).pow_(COMPRESSION)
    level = _level(plain, spacing)
    plain = unsteady = plain @ sieve / level
    if parts:
        unsteady = add_up(share * part for (*_, share), part in zip(UNSTEADY, parts, strict=True))
        unsteady = (unsteady * tilt).pow_(COMPRESSION) @ sieve / level

    evidence = SALIENCE_ODDS * (unsteady + PLAIN_SHARE * plain - threshold)
    evidence -= OCTAVE_ODDS * (pitches / USUAL_HZ).log2().square()
    if allowed is not None:
        evidence += markov.MIN_LOG_ODDS * ~allowed.unsqueeze(-1)
    evidence, chain = pad(evidence, (0, 1)), pitch.transitions(pitches, STEP_CENTS, SWITCH)
    _, posterior, _ = next(markov.smoothed(lambda _: evidence, [slice(None)], chain[-1:], [chain]))
    posterior = posterior[..., :-1]
    if gate:
        span, hop_seconds = GATE_SECONDS * sample_rate / stft.hop, stft.hop / sample_rate
        strength, moving = ((posterior * salience).sum(-1).clamp_min(0) for salience in (plain, unsteady))
        gliding = _gliding(spectrum, pitches.take(posterior.argmax(-1)), hertz, spacing, hop_seconds)
        loudness = (strength * level.squeeze(-1)).square()
        for part, whole, (low, high) in (
            (gliding * loudness, loudness, GLIDE_RANGE),
            (moving, strength, UNSTEADY_RANGE),
        ):
            share = smooth(part, span) / smooth(whole, span).clamp_min(FLOOR)
            posterior = posterior * ((share - low) / (high - low)).clamp(0, 1).unsqueeze(-1)
    return Melody(stft, pitches, posterior, parts)


def _grids(sample_rate: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """The bins' frequencies up to TOP_HZ, and the pitches."""
    stft = melody_stft(sample_rate)
    steps = torch.arange(round(OCTAVES * STEPS_PER_OCTAVE), dtype=like.dtype, device=like.device)
    hertz = hertz_of(stft, sample_rate, like)[: round(TOP_HZ / (sample_rate / stft.length)) + 1]
    return hertz, LOWEST_HZ * 2 ** (steps / STEPS_PER_OCTAVE)


@constant
def _sieve(sample_rate: float, like: Tensor) -> Tensor:
    hertz, pitches = _grids(sample_rate, like)
    return pitch.sieve(pitches, hertz, sample_rate / melody_stft(sample_rate).length).mT


def _unsteady(signal: Tensor, sample_rate: float, length_ms: float, frames: int, bins: int) -> Tensor:
    stft = Stft.near(length_ms * sample_rate / 1000, 0.75, "hann")
    return unsteady_part(signal, stft, round(TOP_HZ * stft.length / sample_rate) + bins, frames, bins)


def _level(compressed: Tensor, spacing: float) -> Tensor:
    """What salience is measured against, (..., frame, 1): mostly the song's level, and a little the frame's."""
    loudness = compressed.sum(-1, keepdim=True) * (spacing / TOP_HZ)
    song = loudness.sum(-2, keepdim=True) / sounding(compressed.square()).sum(-1)[..., None, None].clamp_min(1) + FLOOR
    return song * (loudness / song + 0.1) ** 0.2


def _gliding(spectrum: Tensor, path: Tensor, hertz: Tensor, spacing: float, hop_seconds: float) -> Tensor:
    """From -1 to 1 in each frame: how surely odd and even harmonics move together."""
    parts = []
    for block in frame_blocks(path.shape[-1], 4 * spectrum[..., 0, :].numel(), hertz):
        wide = slice(max(0, block.start - 1), block.stop + 1)
        odd, even = pitch.glide(spectrum[..., wide, :], path[..., wide], hertz, spacing, hop_seconds)
        agreement = (odd / GLIDE_CENTS_PER_SECOND).tanh() * (even / GLIDE_CENTS_PER_SECOND).tanh()
        parts.append(agreement[..., block.start - wide.start : block.stop - wide.start])
    return torch.cat(parts, -1)
