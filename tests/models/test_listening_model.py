"""The classifier of recordings, its features, and the skew between channels."""

import numpy as np
import pytest
import torch
from helpers import RATE, produced

from torchsep.models.listening.classifier import CLASSES, FURTHEST, SECONDS, Features, shipped
from torchsep.models.spatial import skew
from torchsep.pipeline.hearing import Hearing
from torchsep.pipeline.recording import read_recording


def features(audio):
    waveform = torch.tensor(audio / audio.std()).float()
    return Features.of_positions(waveform, RATE).with_sound(waveform, RATE)


def test_the_probabilities_are_those_of_the_equations():
    found = features(produced(0).sum(0)[:, : 3 * RATE])
    stored, inputs = {name: x.double().numpy() for name, x in shipped().tensors.items()}, [np.log(3 / SECONDS)]
    for name in ("positions", "sound"):
        values = (np.array([*getattr(found, name).values()]) - stored[f"{name}.mean"]) / stored[f"{name}.deviation"]
        inputs += [*values.clip(-FURTHEST, FURTHEST), 1]
    hidden = np.tanh(inputs @ stored["hidden.weight"] + stored["hidden.bias"])
    *odds, delayed = np.exp(hidden @ stored["output.weight"] + stored["output.bias"])
    opinion = shipped()(found)
    np.testing.assert_allclose([opinion.probabilities[kind] for kind in CLASSES], odds / np.sum(odds), atol=1e-5)
    assert opinion.delayed == pytest.approx(delayed / (1 + delayed), abs=1e-5)


def test_level_does_not_matter_and_a_batch_is_the_mean_of_its_items():
    def heard(audio):
        return np.array([*Hearing(read_recording(audio, RATE), torch.empty(0)).probabilities.values()])

    song, noise = produced(0).sum(0)[:, : 2 * RATE], np.random.default_rng(0).standard_normal((2, 2 * RATE))
    np.testing.assert_allclose(heard(np.stack([1e-4 * song, 100 * noise])), (heard(song) + heard(noise)) / 2, atol=1e-3)


@pytest.mark.parametrize("audio", [np.eye(2, 2000), np.eye(1, RATE), np.ones((3, RATE)) * [[1], [2], [0]]])
def test_thin_input_has_finite_features(audio):
    found = features(audio)
    assert np.isfinite([*found.positions.values(), *found.sound.values()]).all()


@pytest.mark.parametrize("samples", [-130.0, -0.4, 0.0, 2.3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_known_skew_is_found_and_undone(samples, sign):
    noise = np.random.default_rng(0).standard_normal(4 * RATE)
    turned = np.fft.irfft(np.fft.rfft(noise) * np.exp(-2j * np.pi * samples * np.fft.rfftfreq(len(noise))))
    pair = torch.tensor(np.stack([noise, sign * turned]))
    found = skew.find_skew(pair, RATE)
    assert float(found.samples) == pytest.approx(samples, abs=0.02)
    assert sign * found.agreement > 0.9
    first, second = skew.advanced(pair, found.samples, 200)[:, 200:-200]
    assert (first - sign * second).std() < 0.05
