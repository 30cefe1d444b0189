"""Random noisy recordings made from speech and noise: other voices, tones, rooms, levels and rates."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import add_up
from torchsep.training.network.studio import (
    Studio,
    TrainingScene,
    at_unit_power,
    at_unit_spectrum,
    gain,
    stretched,
)

SECONDS, CROP_FRAMES, ERROR_FLOOR = 4, 96, 0.003
SPEECH, NOISE = 0, 1
# The shares of the scenes that have no noise, very little, and no speech.
CLEAN, QUIET, SILENT = 0.04, 0.08, 0.02
# The speech against the noise, in decibels: the mean and the deviation.
BALANCE = (6.0, 6.5)


def noisy_speech(studio: Studio, stems: int) -> TrainingScene:
    """One channel. A talker's reverberation is part of the speech."""
    rng, kind = studio.rng, studio.rng.random()
    speech = talker(studio, entering=0.3)
    if studio.chance(0.08):
        speech += gain(rng.uniform(-5, 0)) * talker(studio, entering=1)
    if studio.chance(0.2):
        speech *= 1 + gain(rng.uniform(-18, 0)) * studio.tail(1, 0.12, 0.8)
    noise = background(studio)
    balance = rng.uniform(22, 45) if kind < QUIET else max(rng.normal(*BALANCE), -8)
    both = torch.stack([speech, noise * gain(-balance)])
    if studio.chance(0.3):  # a vehicle or a building, which can be far stronger than all that is heard
        both[NOISE] += _rumble(studio) * gain(rng.uniform(-12, 8) - balance)
    if studio.chance(0.3):  # even a clean recording has a little
        both[SPEECH] += _rumble(studio) * gain(rng.uniform(-45, -24))
    both[NOISE] *= not QUIET <= kind < QUIET + CLEAN
    both[SPEECH] *= kind < 1 - SILENT
    if studio.chance(0.6):  # a lower sample rate
        both[..., round(rng.choice([8000, 8000, 8000, 8000, rng.uniform(3400, 12_000)]) * studio.seconds) :] = 0
    waveforms = studio.waveform(both)
    return TrainingScene(waveforms.sum(0), waveforms)


def background(studio: Studio) -> Tensor:
    """The spectrum (1, freq) of up to three noises, at unit power."""
    rng = studio.rng
    noises = [
        at_unit_spectrum(make(studio)) * gain(rng.uniform(-15, 0) if index else 0)
        for index, make in enumerate(rng.choice([*NOISES], rng.choice([1, 2, 2, 3]), p=[*NOISES.values()]))  # type: ignore[arg-type]
    ]
    return at_unit_spectrum(add_up(noises))


def _read(studio: Studio, stem: int, semitones: float) -> Tensor:
    place = studio.excerpts.draw(stem, studio.seconds, studio.rng)
    waveform = studio.read(studio.excerpts.takes[place.take][0], place, semitones)
    return at_unit_power(waveform[studio.rng.integers(len(waveform))][None], 0.05)


def talker(studio: Studio, entering: float) -> Tensor:
    rng = studio.rng
    waveform = _read(studio, SPEECH, rng.uniform(-3, 2.5))
    waveform = waveform - waveform.mean()
    if studio.chance(0.15):
        waveform = waveform * studio.compressor(waveform)
    tone = studio.tone(rng.uniform(0, 4), rng.uniform(30, 160) if studio.chance(0.4) else 0)
    if studio.chance(0.3):  # close to the microphone
        tone *= 1 + rng.uniform(0.5, 3) * studio.low_pass(rng.uniform(120, 400), 1)
    enters = studio.chance(entering)
    spectrum = at_unit_spectrum(studio.spectrum(waveform) * studio.response(tone))
    return studio.spectrum(studio.waveform(spectrum) * studio.entrance(studio.samples)) if enters else spectrum


def _recorded(studio: Studio) -> Tensor:
    waveform = _read(studio, NOISE, studio.rng.uniform(-9, 5))
    if studio.chance(0.2):
        waveform = waveform.flip(-1)
    if studio.chance(0.1):
        waveform = waveform * studio.entrance(waveform.shape[-1])
    spectrum = studio.spectrum(waveform) * studio.response(_far_tone(studio))
    return spectrum * (0.5 + studio.tail(1, 0.2, 1.5)) if studio.chance(0.25) else spectrum


def _babble(studio: Studio) -> Tensor:
    """People further off than the talker, so more of their sound is the room's."""
    rng = studio.rng
    talkers = [_read(studio, SPEECH, rng.uniform(-3, 3)) for _ in range(rng.integers(4, 12))]
    crowd = add_up(studio.spectrum(waveform) * gain(rng.uniform(-5, 0)) for waveform in talkers)
    return crowd * studio.response(_far_tone(studio)) * (rng.uniform(0, 0.8) + studio.tail(1, 0.3, 1.6))


def _coloured(studio: Studio) -> Tensor:
    slope = (1 + studio.hertz / studio.between(20, 300)) ** -studio.rng.uniform(0, 1.4)
    waveform = studio.noise(1, studio.samples) * _swell(studio, studio.rng.uniform(0, 3), studio.between(0.5, 8))
    return studio.spectrum(waveform) * studio.response(slope * studio.tone(5, studio.between(5, 80)))


def _wind(studio: Studio) -> Tensor:
    """A rumble in gusts, of which the stronger reach higher."""
    gusts, corner = _swell(studio, studio.rng.uniform(3, 9), studio.between(1, 10)), studio.between(40, 250)
    gusts = gusts / gusts.square().mean().sqrt()
    low, high = (studio.spectrum(studio.noise(1, studio.samples) * gusts**power) for power in (1, 1.6))
    tone = studio.tone(2, 15)
    return add_up(
        part * studio.response(tone * level * studio.low_pass(corner * reach, studio.rng.uniform(1.2, 2.5)))
        for part, level, reach in ((low, 1, 1), (high, 0.1, 3))
    )


def _rumble(studio: Studio) -> Tensor:
    """Of unit power, and mostly under the lowest pitch of any voice."""
    swell = _swell(studio, studio.rng.uniform(0, 5), studio.between(0.5, 4))
    tone = studio.low_pass(studio.between(4, 40), studio.rng.uniform(1.5, 4)) * studio.high_pass(studio.between(1, 15))
    return at_unit_spectrum(studio.spectrum(studio.noise(1, studio.samples) * swell) * studio.response(tone))


def _hum(studio: Studio) -> Tensor:
    """The mains, or a motor's whine."""
    rng = studio.rng
    pitch = (
        rng.choice([50, 60, 100, 120]) * rng.uniform(0.995, 1.005) if studio.chance(0.7) else studio.between(30, 4000)
    )
    orders = np.arange(1, max(2, math.ceil(studio.rate / 2 / pitch) - 1))
    lines, spectrum = np.rint(orders * pitch * studio.seconds).astype(int), np.zeros(studio.bins, np.complex64)
    sizes = (
        orders ** -rng.uniform(0.3, 2.5) * np.where(orders % 2, 1, rng.random()) * rng.lognormal(0, 0.7, len(orders))
    )
    spectrum[lines % studio.bins] = sizes * np.exp(2j * np.pi * rng.random(len(orders)))
    return torch.view_as_complex(uploaded(torch.view_as_real(torch.from_numpy(spectrum)), studio.like))[None]


def _knocks(studio: Studio) -> Tensor:
    """Short bursts that ring alike, as keys, steps and crockery do."""
    rng, steps = studio.rng, 1000 * studio.seconds
    strikes = (rng.random(steps) < studio.between(1, 12) / 1000) * rng.lognormal(0, 0.6, steps)
    strikes[rng.integers(steps)] = 1
    envelope = np.convolve(strikes, np.exp(-np.arange(300) / studio.between(1.5, 40)))[:steps]
    bursts = studio.noise(1, studio.samples) * stretched(
        uploaded(torch.from_numpy(envelope), studio.like), studio.samples
    )
    spectrum = studio.spectrum(bursts) * studio.response(studio.tone(8, studio.between(30, 800)))
    return spectrum * (1 + rng.uniform(0, 1) * studio.tail(1, 0.1, 0.8))


def _far_tone(studio: Studio) -> np.ndarray:
    """Walls, distance and engines leave most noise with its energy low."""
    tone = studio.tone(4, studio.between(10, 120))
    if studio.chance(0.45):
        tone *= studio.low_pass(studio.between(60, 1500), studio.rng.uniform(0.4, 1.2))
    return tone


def _swell(studio: Studio, depth_db: float, per_second: float) -> Tensor:
    """A gain (sample,) that wanders."""
    decibels = studio.noise(2 + round(per_second * studio.seconds)) * depth_db
    return stretched(10 ** (stretched(decibels, 200 * studio.seconds) / 20), studio.samples)


NOISES = {_recorded: 0.56, _babble: 0.17, _coloured: 0.14, _wind: 0.04, _hum: 0.05, _knocks: 0.04}
