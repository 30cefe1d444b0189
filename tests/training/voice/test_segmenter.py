"""Vocal/non-vocal segmentation: its Gaussians, features, training and scoring."""

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, STORED, assert_rises, song
from scipy.special import logsumexp
from scipy.stats import norm

import torchsep
from torchsep import InputError
from torchsep.io.labels.tables import format_labels
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.voice import gaussians
from torchsep.metrics import det_curve
from torchsep.models import activity
from torchsep.models.trained import FORMAT_VERSION
from torchsep.models.voice.segmenter import Segmenter, mfcc_features
from torchsep.training.voice.segmenter import sung_spans

SMALL = [f"sample_rate={RATE}", "model.states=4", "model.iterations=10"]


def test_frame_and_block_decisions_equal_equations_13_and_14():
    rng = np.random.default_rng(0)
    weights, means, variances = rng.dirichlet(np.ones(3), 2), rng.normal(size=(2, 3, 4)), rng.uniform(0.5, 2, (2, 3, 4))
    features = rng.normal(size=(9, 4))
    densities = norm.logpdf(features[:, None, None], means, variances**0.5).sum(-1)
    vocal, other = logsumexp(densities + np.log(weights), -1).T
    model = Segmenter(Stft(4, 2), *map(torch.tensor, (weights, means, variances)))
    np.testing.assert_allclose(model.log_ratios(torch.tensor(features)), vocal - other)
    expected = [(vocal - other)[max(0, t - 2) : t + 3].mean() for t in range(9)]
    np.testing.assert_allclose(model.log_ratios(torch.tensor(features), 5), expected)


def test_em_raises_the_likelihood_and_recovers_known_gaussians():
    rng = np.random.default_rng(1)
    means, spreads = np.array([[-2.0, 0], [2, 1]]), np.array([[1, 0.5], [0.3, 2]])
    states = (rng.random(4000) < 0.7).astype(int)
    features = torch.tensor(rng.normal(means[states], spreads[states]))
    parameters, history = [torch.tensor(x) for x in (np.full(2, 0.5), means / 9, np.ones((2, 2)))], []
    for _ in range(20):
        responsibilities, scores = gaussians.expect(features, *parameters)
        parameters = gaussians.maximise(*gaussians.moments(features, responsibilities))
        history.append(scores.sum())
    assert_rises(torch.stack(history))
    for found, truth in zip(parameters, ([0.3, 0.7], means, spreads**2), strict=True):
        np.testing.assert_allclose(found, truth, rtol=0.1, atol=0.05)


def test_features_are_39_normalised_and_blind_to_level():
    wave = torch.tensor(song(0).sum((0, 1)))
    features, quiet = (mfcc_features(x, RATE, Stft(720, 360, "hamming"), RATE)[0] for x in (wave, wave * 1e-3))
    torch.testing.assert_close(
        torch.stack(torch.std_mean(features, 0, correction=0)), torch.tensor([[1.0] * 39, [0] * 39]).double()
    )
    torch.testing.assert_close(features, quiet, rtol=0, atol=1e-4)


def error_rate(model, *overrides):
    songs = [song(seed) for seed in (0, 3)]
    found = [torchsep.separate(x.sum(0), RATE, "segment", models=model, overrides=overrides) for x in songs]
    return det_curve([x.vocal_scores for x in found], [sung_spans(x[0, 0], RATE) for x in songs]).eer


def test_stems_and_labelled_songs_train_the_same_segmenter(tmp_path, caplog):
    (tmp_path / "labelled").mkdir()
    for seed in (1, 2, 4, 5):
        (folder := tmp_path / f"stems/{seed}").mkdir(parents=True)
        for name, wave in (
            ("Vocals", song(seed)[0]),
            ("music", song(seed)[1]),
            (f"../../labelled/{seed}", song(seed).sum(0)),
        ):
            soundfile.write(folder / f"{name}.wav", wave.T, RATE, "DOUBLE")
        (tmp_path / f"labelled/{seed}.txt").write_text(format_labels({"voice": sung_spans(song(seed)[0, 0], RATE)}))
    soundfile.write(tmp_path / "labelled/stray.wav", song(0)[1].T, RATE)
    first, second = (torchsep.train(tmp_path / x, "segmenter", overrides=SMALL) for x in ("stems", "labelled"))
    assert "stray.wav has no stray.txt" in caplog.text
    torch.testing.assert_close(first.parts[0].means, second.parts[0].means, rtol=0, atol=1e-3)
    first.save(tmp_path / "mine.safetensors")
    assert error_rate([tmp_path / "mine.safetensors"]) < error_rate([first], "segment.block_ms=0") < 0.3
    with pytest.raises(InputError, match="needs songs with label files"):
        torchsep.train(tmp_path / "labelled/stray.wav", "segmenter")


@pytest.mark.parametrize("version", [None, *range(1, FORMAT_VERSION + 1)])
def test_the_default_segmenter_and_stored_ones_of_every_version_work(version):
    assert error_rate(version and [STORED / f"segmenter-{version}.safetensors"]) < 0.25


def test_the_threshold_moves_the_decision():
    low, high = (
        torchsep.separate(song(0).sum(0), RATE, "segment", overrides=[f"segment.threshold={x}"]) for x in (-1, 1)
    )
    torch.testing.assert_close(low.vocal_scores - 2, high.vocal_scores)
    assert activity.to_ticks(low.vocal_spans, 1400).sum() > activity.to_ticks(high.vocal_spans, 1400).sum()


def test_det_curve_counts_errors_outside_the_tolerance():
    truth = [(2.0, 6.0)]
    late = activity.to_ticks([(2.2, 6.2)], 1000).astype(float)
    assert det_curve([late], [truth]).eer == 0
    curve = det_curve([late], [truth], tolerance=0)
    np.testing.assert_allclose(curve.misses, [0, 20 / 400, 1])
    np.testing.assert_allclose(curve.false_alarms, [1, 20 / 600, 0])
    noise = np.random.default_rng(0).normal(size=(20, 1000))
    assert det_curve(noise + 2 * late, [[(2.2, 6.2)]] * 20).eer == pytest.approx(norm.cdf(-1), abs=0.01)
    with pytest.raises(InputError, match="both vocal and non-vocal"):
        det_curve([late], [[]])


def test_spans_survive_the_trip_through_frames():
    stft, given = Stft(400, 100), [(1.0, 2.5), (4.0, 5.0)]
    assert stft.frames(5 * RATE) == len(stft.analyse(torch.zeros(5 * RATE)))
    shares = activity.ticks_to_frames(
        torch.from_numpy(activity.to_ticks(given, 500)).float(), stft, RATE, stft.frames(5 * RATE)
    )
    found = activity.to_spans(activity.frames_to_ticks(shares, stft, RATE, 500).numpy() > 0.5)
    np.testing.assert_allclose(found, given, atol=0.011)
