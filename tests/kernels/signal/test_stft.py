import numpy as np
import pytest
import torch
from scipy.signal import get_window

from torchsep import ConfigError
from torchsep.config.settings import StftOptions
from torchsep.kernels.signal.stft import Stft


@pytest.mark.parametrize("window", ["sine", "hann", "hamming"])
@pytest.mark.parametrize("overlap", [0.05, 0.3, 0.5, 2 / 3, 0.75, 0.99])
@pytest.mark.parametrize("samples", [1, 255, 256, 1001])
def test_round_trip_is_exact_to_both_ends(window, overlap, samples):
    signal = torch.from_numpy(np.random.default_rng(0).standard_normal((2, 3, samples)))
    stft = Stft.near(256, overlap, window)
    torch.testing.assert_close(stft.synthesise(stft.analyse(signal), samples), signal, rtol=0, atol=1e-11)


@pytest.mark.parametrize("window", ["sine", "hamming"])
def test_an_stft_without_overlap_is_inverted(window):
    signal = torch.from_numpy(np.random.default_rng(0).standard_normal(700))
    stft = StftOptions(window, 32, 0).at(8000)
    assert stft.hop == stft.length
    torch.testing.assert_close(stft.synthesise(stft.analyse(signal), 700), signal)


def test_hann_without_overlap_is_refused():
    with pytest.raises(ConfigError, match="overlap"):
        StftOptions("hann", 32, 0)


@pytest.mark.parametrize(
    ("ours", "scipys", "periodic"), [("sine", "cosine", False), ("hann", "hann", True), ("hamming", "hamming", True)]
)
def test_a_frame_is_the_windowed_fft(ours, scipys, periodic):
    signal, window = np.random.default_rng(0).standard_normal(400), get_window(scipys, 64, periodic)
    spectrum = Stft(64, 16, ours).analyse(torch.from_numpy(signal))
    np.testing.assert_allclose(spectrum[5], np.fft.rfft(signal[32:96] * window) / np.linalg.norm(window), atol=1e-12)


def test_weighting_between_analysis_and_adjoint_is_symmetric():
    rng, stft = np.random.default_rng(0), Stft(64, 24, "hann")
    first, second = torch.from_numpy(rng.standard_normal((2, 300)))
    weights = torch.from_numpy(rng.random(stft.analyse(first).shape))
    torch.testing.assert_close(
        first @ stft.adjoint(weights * stft.analyse(second), 300),
        second @ stft.adjoint(weights * stft.analyse(first), 300),
    )


@pytest.mark.parametrize(
    ("rate", "ms", "length"), [(16000, 128, 2048), (16000, 32, 512), (11025, 93, 1024), (44100, 128, 5760)]
)
def test_lengths_are_set_in_time(rate, ms, length):
    assert StftOptions(length_ms=ms).at(rate) == Stft(length, length // 2)
