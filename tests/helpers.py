"""Seeded data that several test files share."""

import dataclasses
import functools
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve, resample_poly

import torchsep
from torchsep.cli.main import main
from torchsep.config.method import Settings
from torchsep.experiments import arrays, meetings
from torchsep.experiments.piece import play
from torchsep.experiments.rooms import room_images
from torchsep.experiments.singer import accompany, sing
from torchsep.kernels import fused
from torchsep.kernels.fused.samples import TOLERANCE, Sample, difference
from torchsep.pipeline.plan import make_plan
from torchsep.pipeline.recording import read_recording
from torchsep.pipeline.request import Request
from torchsep.pipeline.survey import Survey

ROOT = Path(__file__).parents[1]
# Files that earlier versions wrote. They are never remade.
RELEASED = ROOT / "tests/released"
STORED = RELEASED / "models"
RATE = 8000
needs_posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX")
# The method `panned` with its work cut down, for tests of plumbing.
QUICK = ["mnmf.iterations=2", "mnmf.start_iterations=2", "lgm.iterations=2"]
# Problems for the fused kernels. Their tiles have 16 or 24 frames, 96 bins at most, and 4, 8 or 16 lanes.
SAMPLES = {
    "odd sizes": Sample(),
    "the least": Sample((), 2, 2, 3, 1),
    "whole tiles": Sample((1,), 4, 48, 97, 16),
    "two batch axes": Sample((2, 2), 5, 7, 31, 19),
    "silence": Sample((), frames=9, bins=33, silent=9),
    "some silence": Sample((), frames=9, bins=33, silent=4),
    "quiet": Sample((), frames=9, bins=33, level=1e-8),
    "loud": Sample((), frames=9, bins=33, level=1e8),
    "many sources": Sample((), 16, 3, 17, 2),
    "a long window": Sample((), 2, 3, 2049, 33),
}


def assert_matches_torch_form(form, name, sample, arguments=None):
    """Where terms cancel, as in silence, the measure is how far a change in the last digit moves the torch form."""
    arguments = arguments or (lambda problem: problem.arguments(name))
    with torch.no_grad(), fused.choosing("torch"):
        given = arguments(sample)
        wanted = fused.TORCH_FORMS[name](*given)
    with torch.no_grad():
        error = difference(form(*given), wanted)
    if not error < TOLERANCE / 4:
        nudged = arguments(dataclasses.replace(sample, level=sample.level * (1 + 1e-6)))
        rounding = difference(fused.TORCH_FORMS[name](*nudged), wanted)
        assert error < 4 * rounding < 0.1, (name, sample, error, rounding)


def run(*words):
    """The exit status of a `torchsep` command."""
    try:
        return main(words)
    except SystemExit as stop:
        return stop.code


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_mixing(rng, channels, sources, bins=None):
    """Unit columns: real (channel, source, 1), or complex (channel, source, freq)."""
    mixing = complex_normal(rng, channels, sources, bins) if bins else rng.standard_normal((channels, sources, 1))
    return mixing / np.linalg.norm(mixing, axis=0)


def mix(mixing, sources):
    return (mixing[:, :, None, :] * sources).sum(1)


def pan(*degrees):
    angles = np.radians(degrees)
    return np.stack([np.cos(angles), np.sin(angles)])


@functools.cache
def _parts(rate, seed):
    parts = play(rate, seed)
    return np.stack([parts[name] for name in ("piano", "drums", "flute", "bass")])


def band(gains, seconds=2.0, rate=RATE, seed=0):
    """Images (source, channel, sample) of synthesised instruments."""
    return 0.1 * gains.T[:, :, None] * _parts(rate, seed)[: gains.shape[1], None, : int(seconds * rate)]


def sdr(images, estimates):
    error = images - np.asarray(estimates.cpu() if torch.is_tensor(estimates) else estimates)
    return 10 * np.log10((images**2).sum((-2, -1)) / (error**2).sum((-2, -1)))


def assert_rises(history, slack=1e-9):
    """A log-likelihood history (..., iteration) never falls, and does get somewhere."""
    assert history.diff().min() >= -slack * history.abs().max()
    assert (history[..., -1] > history[..., 0]).all()


@functools.cache
def talkers(seconds, seed):
    """Eight voices: bursts of gliding harmonics and breath, with pauses between them."""
    rng, time = np.random.default_rng(seed), np.arange(int(seconds * RATE)) / RATE
    voices = np.zeros((8, len(time)))
    for voice in voices:
        start, pitch = rng.uniform(0, 0.2), rng.uniform(100, 240)
        while start < seconds:
            length = rng.uniform(0.1, 0.3)
            inside = (time >= start) & (time < start + length)
            since = time[inside] - start
            phase = 2 * np.pi * pitch * rng.uniform(0.8, 1.2) * (since + rng.uniform(-0.4, 0.4) * since**2)
            tone = sum(np.sin(k * phase + rng.uniform(0, 7)) / k for k in range(1, int(2800 / pitch)))
            voice[inside] = (tone + 0.1 * rng.standard_normal(len(since))) * np.sin(np.pi * since / length) ** 0.5
            start += length + rng.uniform(0.05, 0.5)
    return voices


@functools.cache
def talk(degrees=(-50, 0, 45), spacing=0.2, channels=2, seconds=5, rt60=0.15, seed=0):
    """Images (source, channel, sample) of synthesised talkers in a simulated room."""
    voices, positions = talkers(seconds, seed)[: len(degrees)], [(angle, 1.1) for angle in degrees]
    return room_images(voices, RATE, rt60=rt60, spacing=spacing, channels=channels, positions=positions)


def hum(shape):
    """Mains hum (channel, sample) of power 1, from one place."""
    time = np.arange(shape[1]) / RATE + 2e-4 * np.arange(shape[0])[:, None]
    sound = sum(np.sin(100 * np.pi * k * time + k * k) / k**0.5 for k in range(1, 20))
    return sound / sound.std()


def solo(name, seed, rate=RATE):
    """About nine seconds of one synthesised instrument, or of talkers in turn, at unit power."""
    if name == "talk":
        wave = resample_poly(talkers(1.2, seed).ravel(), rate, RATE)
    else:
        wave = _parts(rate, seed)[("piano", "drums", "flute", "bass").index(name)]
    return wave / wave.std()


def write_corpus(folder, name, seeds=(1, 2), rate=RATE):
    (folder / name).mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        soundfile.write(folder / name / f"{seed}.wav", 0.02 * solo(name, seed, rate), rate, "FLOAT")
    return folder / name


@functools.cache
def trained_together(kind):
    """The one model, in a list, of a kind that learns from mixtures of piano and drums."""
    settings = [f"sample_rate={RATE}", "model.states=16", "model.iterations=8"]
    with tempfile.TemporaryDirectory() as scratch:
        folders = [write_corpus(Path(scratch), name) for name in ("piano", "drums")]
        return [torchsep.train(folders, kind, overrides=settings)]


def duet(seconds=2, seed=0):
    """Images (2, 1, sample) of a low and a high voice, each with its own pauses and glides."""
    rng, time, voices = np.random.default_rng(seed), np.arange(seconds * RATE) / RATE, []
    for hertz in (110, 245):
        phase = 2 * np.pi * np.cumsum(hertz * (1 + 0.06 * np.sin(rng.uniform(3, 6) * time + hertz))) / RATE
        swell = np.maximum(0, 0.4 + np.sin(rng.uniform(8, 14) * time + hertz))
        voices.append(swell * sum(np.sin(k * phase) / k for k in range(1, 10)))
    return 0.05 * np.stack(voices)[:, None]


@functools.cache
def song(seed, seconds=14, pause=3.0, rate=RATE):
    """The images (2, 1, sample) of a synthesised singer and backing track, equally loud."""
    return 0.05 * np.stack([sing(seconds, rate, seed, pause), sum(accompany(seconds, rate, seed).values())])[:, None]


@functools.cache
def produced(seed, seconds=8, rate=RATE):
    """The images (2, 2, sample) of such a song with the voice in the centre, a wide looped band, and reverberation."""
    rng, time = np.random.default_rng(seed), np.arange(rate) / rate
    parts = {name: np.resize(part, seconds * rate) for name, part in accompany(2, rate, seed).items()}
    piano = parts["piano"]
    music = parts["bass"] + parts["drums"] + np.stack([piano, 0.7 * np.roll(piano, rate // 50)])
    dry = np.stack([np.tile(sing(seconds, rate, seed), (2, 1)), music])
    tails = rng.standard_normal((2, 2, rate)) * np.exp(-6 * time)
    wet = fftconvolve(dry, tails / np.linalg.norm(tails, axis=-1, keepdims=True), axes=-1)[..., : dry.shape[-1]]
    return 0.05 * (dry + 0.3 * wet)


def write_band(folder, seed, rate=RATE):
    """One song, laid out as in MUSDB18-HQ. Returns its voice, drums, bass and other as (4, 2, sample)."""
    piano, drums, flute, bass = band(pan(25, 45, 65, 45), 8, rate, seed)
    stems = {"vocals": produced(seed, 8, rate)[0], "drums": drums, "bass": bass, "other": piano + flute}
    stems = {name: 0.05 * stem / stem.std() for name, stem in stems.items()}
    folder.mkdir(parents=True)
    for name, stem in (stems | {"mixture": sum(stems.values())}).items():
        soundfile.write(folder / f"{name}.wav", stem.T, rate, "FLOAT")
    return np.stack([*stems.values()])


def write_speech_and_noise(folder):
    for kind, waves in (("speech", talkers(5, 1)), ("noise", [hum((1, 5 * RATE))[0], solo("drums", 1)])):
        (folder / kind).mkdir(parents=True)
        for index, wave in enumerate(waves):
            soundfile.write(folder / kind / f"{index}.wav", 0.05 * wave, RATE, "FLOAT")


def plan_of(audio, rate, method="auto", overrides=(), **given):
    """What `separate` would settle, without separating."""
    request, settings = (
        Request.checked(read_recording(audio, rate), **given),
        Settings.checked(method, overrides, "cpu"),
    )
    return make_plan(request, settings, Survey(request, settings))


@functools.cache
def conversation(seconds=(8, 6, 4), seed=0):
    """Dry tracks (talker, sample) of synthesised talkers who take turns, at the meetings' rate."""
    voices = resample_poly(talkers(max(seconds), seed), meetings.RATE // RATE, 1, axis=-1)
    return meetings.take_turns([x[: n * meetings.RATE] for x, n in zip(voices, seconds, strict=False)], seed)


def at_the_tests_rate(scene):
    """Its images, its mixture, and each talker's spans."""
    images, noise = (0.05 * resample_poly(x, 1, meetings.RATE // RATE, axis=-1) for x in (scene.images, scene.noise))
    return images, images.sum(0) + noise, scene.spans


@functools.cache
def meeting(seconds=(8, 6, 4), channels=2, snr_db=30, seed=0):
    microphones = arrays.line(channels, 0.08)
    return at_the_tests_rate(meetings.before_an_array(conversation(seconds, seed), microphones, 0.3, snr_db, seed))


@functools.cache
def podcast(seconds=(6, 4), seed=0):
    return at_the_tests_rate(meetings.close_up(conversation(seconds, seed), 0.2, 1.0, 0.3, seed))


def assert_level_and_batch_do_not_matter(separate, stereo):
    batch = np.stack([1e-4 * stereo, stereo[:, ::-1] + 0.1, 0 * stereo])
    together = separate(batch, RATE).images.numpy()
    np.testing.assert_allclose(together.sum(1), batch, atol=1e-9)
    np.testing.assert_allclose(together[0] * 1e4, separate(stereo, RATE).images, atol=1e-5)
    np.testing.assert_allclose(together[1], separate(batch[1], RATE).images, atol=1e-5)
