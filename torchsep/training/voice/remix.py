"""Random songs made from stems: other keys, pairings, levels, tone, space and formats."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.planes import add_up
from torchsep.kernels.signal.stft import fast_length
from torchsep.models.voice.cues import EXCERPT_SECONDS, RATE
from torchsep.training.voice import effects
from torchsep.training.voice.effects import at_unit_power, gain
from torchsep.training.voice.multitracks import Excerpts

SAMPLES = EXCERPT_SECONDS * RATE
# The share of the remixes that have no voice, that have no music, that keep the song's voice, that are mono, and that
# pass through MP3.
INSTRUMENTAL, UNACCOMPANIED, OWN_VOICE, MONO, MP3 = 0.11, 0.04, 0.6, 0.22, 0.1
# The voice against the music, in decibels: the mean and the deviation.
BALANCE = (-2.0, 4.0)


def remix(excerpts: Excerpts, rng: Generator, like: Tensor) -> tuple[Tensor, Tensor]:
    """A mixture (2, sample), and the voice in it with its harmonies, echoes and reverberation."""

    def read(song: int, second: int, voice: bool, offset: float, semitones: float) -> Tensor:
        """Spectra (stem, 2, freq), played faster or slower."""
        samples = fast_length(SAMPLES * 2 ** (semitones / 12))
        spectra = torch.fft.rfft(excerpts.read(song, voice, round((second + offset) * RATE), samples).to(like))
        return pad(spectra, (0, SAMPLES // 2 + 1 - spectra.shape[-1]))

    place, playback = excerpts.draw(False, rng), (rng.random(), rng.uniform(-3.5, 3))
    music = _music(read(*place, False, *playback), rng)
    if rng.random() < 0.15:
        music += gain(rng.uniform(-12, 0)) * _music(read(*excerpts.draw(False, rng), False, *playback), rng)
    # A song's own voice shares the notes and the beat of its music, which makes it harder to find.
    if rng.random() > OWN_VOICE or not excerpts.sung(*place):
        place, playback = excerpts.draw(True, rng), (rng.random(), rng.uniform(-2.5, 3))
    voice = _voice(read(*place, True, *playback).sum(0), rng) * gain(rng.normal(*BALANCE))
    kind = rng.random()
    if kind < INSTRUMENTAL:
        voice.zero_()
    elif kind < INSTRUMENTAL + UNACCOMPANIED:
        music *= gain(rng.uniform(-60, -15))
    return _master(voice, music, rng)


def _music(stems: Tensor, rng: Generator) -> Tensor:
    kept = (rng.random(len(stems)) > 0.1) | (np.arange(len(stems)) == rng.integers(len(stems)))
    parts = []
    for index in np.flatnonzero(kept):
        pan = rng.uniform(-0.7, 0.7) if rng.random() < 0.25 else 0
        spectrum = stems[index] * (gain(rng.normal(0, 3)) * effects.equaliser(2, 20, rng, stems))
        parts.append(effects.placed(spectrum, rng.choice([-1, 1]) * rng.uniform(0.3, 1.3), pan))
    spectrum = add_up(parts) * effects.equaliser(2.5, rng.uniform(20, 80), rng, stems)
    if rng.random() < 0.7:
        spectrum *= effects.reverberation(rng.uniform(-20, -2), rng, spectrum)
    if rng.random() < 0.15:
        spectrum = effects.placed(spectrum, rng.uniform(0.05, 0.4), 0)
    return at_unit_power(torch.fft.irfft(spectrum))


def _voice(spectrum: Tensor, rng: Generator) -> Tensor:
    if rng.random() < 0.3:
        spectrum = spectrum * effects.softening(rng, spectrum)
    dry = at_unit_power(torch.fft.irfft(spectrum * effects.equaliser(2.5, rng.uniform(50, 190), rng, spectrum)))
    if rng.random() < 0.6:
        dry = at_unit_power(dry * effects.compressor(dry, rng))
    if rng.random() < 0.15:
        dry = (dry * rng.uniform(0.2, 0.9)).tanh()
    if rng.random() < 0.2:  # it starts or stops within the excerpt
        time = torch.linspace(0, 1, SAMPLES, dtype=dry.dtype, device=dry.device)
        dry = dry * (rng.choice([-150, 150]) * (time - rng.uniform(0.25, 0.75))).clamp(-20, 20).sigmoid()
    pan = float(np.clip(rng.normal(0, 0.35), -1, 1)) if rng.random() < 0.15 else 0
    spectrum = effects.placed(torch.fft.rfft(dry), 1, pan)
    if rng.random() < 0.15:
        spectrum *= effects.echoes(0.005, 0.035, rng.uniform(-16, -4), rng, spectrum)
    if rng.random() < 0.25:
        spectrum *= effects.echoes(0.08, 0.5, rng.uniform(-22, -8), rng, spectrum)
    if rng.random() < 0.8:
        spectrum *= effects.reverberation(rng.uniform(-22, -4), rng, spectrum)
    return torch.fft.irfft(spectrum) / dry.square().mean().clamp_min(0.5).sqrt()


def _master(voice: Tensor, music: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    if rng.random() < 0.3:
        music = music + gain(rng.uniform(-55, -28)) * torch.from_numpy(rng.standard_normal((2, SAMPLES))).to(music)
    both = torch.stack([voice + music, voice])
    if rng.random() < 0.4:
        both *= effects.compressor(both[0], rng).sqrt()
    if rng.random() < 0.05:  # the song starts late
        both[..., : rng.integers(SAMPLES // 2)] = 0
    if rng.random() < 0.06:  # a low sample rate
        both = torch.fft.irfft(torch.fft.rfft(both)[..., : round(rng.uniform(3500, 7500) * EXCERPT_SECONDS)], SAMPLES)
    if rng.random() < MONO:
        both = both.mean(1, keepdim=True).expand(-1, 2, -1)
    return effects.through_mp3(both[0]) if rng.random() < MP3 else both[0], both[1]
