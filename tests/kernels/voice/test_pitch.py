import numpy as np
import pytest
import torch
from scipy.ndimage import median_filter

from torchsep.kernels.signal.median import running_median
from torchsep.kernels.voice import pitch
from torchsep.models.voice.melody import follow_melody, hertz_of, melody_stft
from torchsep.models.voice.source_filter import envelope_bands, fit_source_filter
from torchsep.runtime.fitting import Fitting

RATE = 8000
TIME = np.arange(2 * RATE) / RATE
STFT = melody_stft(RATE)
HERTZ = hertz_of(STFT, RATE, torch.zeros(0, dtype=torch.float64))


def tone(hertz):
    return torch.tensor(sum(np.sin(k * 2 * np.pi * np.cumsum(hertz) / RATE) / k for k in range(1, 9)))


@pytest.mark.parametrize("size", [1, 3, 5, 7, 11, 15, 17, 33])
@pytest.mark.parametrize("axis", [-2, -1])
def test_the_running_median_equals_scipys(size, axis, monkeypatch):
    monkeypatch.setattr("torchsep.kernels.blocks.CPU_BLOCK_BYTES", 20_000)
    values = np.random.default_rng(0).normal(size=(2, 50, 40))
    wanted = median_filter(values, size, mode="nearest", axes=[axis])
    np.testing.assert_array_equal(running_median(torch.tensor(values), size, axis), wanted)


@pytest.mark.parametrize("cents_per_second", [-400, 0, 300])
def test_a_known_glide_is_measured(cents_per_second):
    hertz = 250 * 2 ** (cents_per_second * TIME / 1200)
    spectrum = STFT.analyse(tone(hertz))[10:100]
    path = torch.tensor(hertz[(np.arange(10, 100) + 1) * STFT.hop - STFT.length // 2])
    for found in pitch.glide(spectrum, path, HERTZ, RATE / STFT.length, STFT.hop / RATE):
        np.testing.assert_allclose(found[1:-1], 0.9 * cents_per_second, rtol=0.1, atol=1)  # it reads a tenth low


@pytest.mark.parametrize("centre", [95, 220, 440])
def test_a_vibrato_is_followed_past_a_held_note_as_loud(centre):
    hertz = centre * 2 ** (0.05 * np.sin(2 * np.pi * 5 * TIME) + 0.1 * TIME)
    melody = follow_melody(tone(hertz) + tone(np.full_like(TIME, 165)), RATE, 4.7, None, gate=True)
    truth = hertz[(np.arange(10, 110) + 1) * STFT.hop - STFT.length // 2]
    errors = 1200 * abs(np.log2(melody.pitches[melody.posterior[10:110].argmax(-1)].numpy() / truth))
    assert (errors < 50).mean() > 0.9
    assert melody.posterior[10:110].sum(-1).min() > 0.8


def test_a_known_voice_and_music_are_recovered():
    rng = np.random.default_rng(0)
    harmonics = pitch.combs(torch.tensor(rng.uniform(150, 400, 200)), HERTZ, 15.0) + 0.01
    voice = harmonics * (torch.tensor(rng.uniform(0, 4, (200, 12))) @ envelope_bands(HERTZ))
    music = torch.tensor(rng.exponential(size=(200, 2)) @ rng.exponential(0.3, (2, len(HERTZ))))
    parts = fit_source_filter(voice + music, harmonics.clamp_max(0.9), harmonics, HERTZ, 2, 100, Fitting())
    assert (parts - torch.stack([voice, music])).norm() < 0.05 * voice.norm()
