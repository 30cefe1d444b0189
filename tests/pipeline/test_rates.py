"""Any sample rate, the top octaves, and the faults that ordinary recordings have."""

import numpy as np
import pytest
import torch
from helpers import QUICK, RATE, band, pan, sdr, song, talk
from scipy.signal import resample_poly

import torchsep
from torchsep import InputError

GAINS = pan(15, 45, 75)


def above(hertz, signal, rate):
    spectrum = np.fft.rfft(signal) * (np.fft.rfftfreq(signal.shape[-1], 1 / rate) > hertz)
    return np.fft.irfft(spectrum, signal.shape[-1])


@pytest.mark.parametrize(
    ("make", "method", "rate"),
    [
        (lambda: band(GAINS, rate=16_000), "lgm-gsmm", 44_100),
        (lambda: band(GAINS, rate=16_000), "lgm-nmf", 192_000),
        (lambda: resample_poly(talk(seconds=3), 2, 1, axis=-1), "ild-ipd", 44_100),
        (lambda: song(2, seconds=5, rate=16_000), "voice", 44_100),
    ],
)
def test_a_high_rate_separates_as_well_as_16_khz(make, method, rate):
    images = make()
    fine = resample_poly(images, rate, 16_000, axis=-1)
    low, high = (
        torchsep.separate(x.sum(0), its_rate, method, n_sources=len(x))
        for x, its_rate in ((images, 16_000), (fine, rate))
    )
    assert high.band_hz == (rate / 2 if method == "voice" else 8000)
    np.testing.assert_allclose(high.images.sum(0).cpu(), fine.sum(0), atol=2e-6)
    assert sdr(fine, high.images).mean() > sdr(images, low.images).mean() - 0.5
    np.testing.assert_allclose(high.delays.cpu(), low.delays.cpu(), atol=1e-5)


def test_the_top_octaves_go_to_the_source_that_made_them():
    images = band(GAINS, rate=44_100)
    hiss = above(10_000, np.random.default_rng(0).standard_normal((3, 1, images.shape[-1])), 44_100)
    images += 0.01 * GAINS.T[..., None] * hiss * np.array([1, 0, 1])[:, None, None]
    result = torchsep.separate(images.sum(0), 44_100, "lgm", n_sources=3)
    assert result.band_hz == 8000
    assert sdr(above(9000, images, 44_100), above(9000, result.images.cpu().numpy(), 44_100))[[0, 2]].min() > 8


def test_the_band_follows_the_energy_or_the_option():
    images = band(GAINS, rate=16_000)
    bats = torchsep.separate((images * np.cos(np.pi / 2 * np.arange(32_000))).sum(0), 96_000, "lgm")
    assert (bats.band_hz, len(bats.names)) == (32_000, 3)
    for setting, hertz in (("null", 8000), ("3000", 3000)):
        assert torchsep.separate(images.sum(0), 16_000, "duet", overrides=[f"band_hz={setting}"]).band_hz == hertz


def test_responses_that_were_found_cover_the_whole_band():
    images = resample_poly(talk(seconds=3), 3, 1, axis=-1)
    found = torchsep.separate(images.sum(0), 3 * RATE, "ild-ipd", n_sources=3, overrides=["band_hz=4000"])
    again = torchsep.separate(images.sum(0), 3 * RATE, "duet", mixing=found.mixing)
    assert sdr(images, again.images).mean() > 4
    top = found.mixing[..., -200:].cpu()
    turn = (top[0] * top[1].conj())[:, 1:] * (top[0] * top[1].conj())[:, :-1].conj()
    delays = -turn.sum(-1).angle() * (found.mixing.shape[-1] - 1) / np.pi / (3 * RATE)
    np.testing.assert_allclose(delays, found.delays.cpu(), atol=1e-5)


@pytest.mark.parametrize("rate", [3999, 384_001])
def test_rates_have_limits(rate):
    with pytest.raises(InputError, match="limits are 4000 and 384000 Hz"):
        torchsep.separate(np.zeros(10), rate)


@pytest.mark.parametrize("kind", ["panned", "room", "song"])
def test_ordinary_faults_cost_little(kind):
    images = {"panned": band(GAINS, 3), "room": talk(seed=1), "song": song(2, 6) * [[1], [1]]}[kind]
    overrides = {"panned": QUICK, "room": ["fusion.windows=[1]"], "song": []}[kind]

    def score(truth, audio):
        result = torchsep.separate(audio, RATE, overrides=overrides)
        assert result.method == {"song": "voice"}.get(kind, kind)
        np.testing.assert_allclose(result.images.sum(0).cpu(), audio, atol=1e-5)
        centred = (x - x.mean(-1, keepdims=True) for x in (truth, result.images.cpu().numpy()))
        return sdr(*centred).mean()

    clean, mixture = score(images, images.sum(0)), images.sum(0)
    assert score(images, mixture + np.array([[3], [-2] if kind != "song" else [3]]) * mixture.std()) > clean - 0.5
    if kind != "song":
        assert score(images * [[1], [-1]], mixture * [[1], [-1]]) > clean - 1
    limit = np.quantile(abs(mixture), 0.995)
    assert score(images, mixture.clip(-limit, limit)) > min(clean - 2, 15)
    late = np.pad(images, [(0, 0), (0, 0), (4 * RATE, 0)])
    assert score(late, late.sum(0)) > clean - 1.5


def test_a_long_offset_leaves_silence_silent():
    audio = np.pad(band(GAINS).sum(0), [(0, 0), (2 * RATE, 0)]) + 0.3
    stems = torchsep.separate(audio, RATE, "lgm", n_sources=3).images
    assert stems[..., RATE // 2 : RATE].std(-1).max() < 1e-3
    assert stems.dtype == torch.float32
