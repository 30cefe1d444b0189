"""Blind separation in rooms, counting, and what `auto` picks, through the public interface."""

import logging

import numpy as np
import pytest
import scipy.signal
import soundfile
from helpers import RATE, assert_rises, band, pan, sdr, talk, talkers

import torchsep
from torchsep import ConfigError, InputError
from torchsep.cli.main import main
from torchsep.config.method import Settings
from torchsep.models.spatial.onsets import prominent_peaks
from torchsep.models.spatial.scene import Scene
from torchsep.pipeline.recording import read_recording
from torchsep.pipeline.request import Request
from torchsep.pipeline.survey import Survey


def separate(images, method="auto", *overrides, **given):
    result = torchsep.separate(images.sum(0), RATE, method, overrides=overrides, **{"n_sources": len(images), **given})
    np.testing.assert_allclose(result.images.sum(0).cpu(), images.sum(0), atol=1e-5)
    return result, sdr(images, result.images).mean()


def scene(images):
    return Survey(Request.checked(read_recording(images.sum(0), RATE)), Settings.checked("auto", (), "cpu")).scene


@pytest.mark.parametrize("spacing", [0.08, 1.0])
def test_auto_counts_locates_and_separates(spacing, caplog):
    caplog.set_level(logging.INFO, "torchsep")
    images = talk(spacing=spacing, seed=1)
    result, score = separate(images, n_sources=None)
    assert result.method == "room"
    assert "found 3 sources in a room" in caplog.text
    across, ahead = 1.1 * np.sin(np.radians([-50, 0, 45])), 1.1 * np.cos(np.radians([-50, 0, 45]))
    delays = (np.hypot(across + spacing / 2, ahead) - np.hypot(across - spacing / 2, ahead)) / 343
    np.testing.assert_allclose(result.delays.cpu(), delays, atol=3e-5)
    assert score > separate(images, "ild-ipd")[1] + 2


@pytest.mark.parametrize(
    ("method", "least"),
    [
        ("kmeans", 4),  # 4.8 to 6.3 over seeds; a third of the mixture scores 1.8
        ("ild-ipd", 7),
        ("full-rank", 9),
        ("ild-ipd-mnmf-gsmm", 6),
        ("ild-ipd-full-rank-gsmm", 7),
        ("kmeans-full-rank-lgm-nmf-mnmf", 4.5),
    ],
)
def test_methods_separate_left_to_right(method, least):
    result, score = separate(talk(), method, *(["mnmf.iterations=20"] if "mnmf" in method else []))
    assert score > least
    assert result.mixing.shape == (2, 3, 513)


def test_a_stack_gains_from_the_spread_around_the_vectors():
    images, few = talk(spacing=0.05), "mnmf.iterations=20"
    assert separate(images, "ild-ipd-mnmf", few)[1] > separate(images, "ild-ipd")[1]
    assert separate(images, "ild-ipd-mnmf", few)[1] > separate(images, "ild-ipd-mnmf", few, "ild-ipd.spread=false")[1]


def test_talkers_in_a_real_room_are_separated(data):
    images = np.stack(
        [soundfile.read(data / f"sisec/dev1_speech4_liverec_130ms_5cm/img_{n}.flac")[0].T for n in range(1, 5)]
    )
    result = torchsep.separate(images.sum(0), 16000, n_sources=4)
    assert result.method == "room"
    assert np.mean([sdr(image, result.images).max() for image in images]) > 4


def test_the_room_layers_likelihoods_rise():
    result, _ = separate(talk(), "ild-ipd-full-rank-mnmf-gsmm", "dtype=float64", "mnmf.iterations=10")
    assert list(result.log_likelihoods) == ["0.ild-ipd/start", "0.ild-ipd", "1.full-rank", "2.mnmf", "3.gsmm"]
    for history in result.log_likelihoods.values():
        assert_rises(history)


def test_alignment_is_swappable_and_the_oracle_keeps_its_order():
    images = talk()[[1, 2, 0]]
    scores = {
        name: separate(
            images if name == "oracle" else talk(),
            "ild-ipd",
            f"ild-ipd.alignment={name}",
            "ild-ipd.guided_iterations=0",
            references=images if name == "oracle" else None,
        )[1]
        for name in ("none", "envelope", "combined", "oracle")
    }
    assert scores["none"] + 3 < min(scores["envelope"], scores["combined"])
    assert scores["oracle"] == max(scores.values())


@pytest.mark.parametrize("method", ["ild-ipd", "kmeans"])
def test_known_mixing_sets_the_order(method):
    gains = pan(75, 15, 45)
    assert separate(band(gains), method, mixing=gains)[1] > 7


@pytest.mark.parametrize(
    ("channels", "degrees"), [(2, (-40, 30)), (3, (-60, -20, 15, 55)), (4, (-40, 30)), (8, (-50, 0, 45))]
)
def test_auto_separates_any_array(channels, degrees):
    result, score = separate(talk(degrees, 0.1, channels, seconds=4))
    assert result.method == ("room" if channels == 2 else "array")
    assert score > 8


def test_eight_sources_in_a_room_are_separated():
    images = talk(tuple(range(-70, 71, 20)), 0.2, channels=4, seconds=8)
    assert separate(images, "ild-ipd")[1] > sdr(images, images.mean(0)).mean() + 1.5


@pytest.mark.parametrize("count", range(1, 7))
def test_counts_talkers_in_a_room(count):
    assert scene(talk((25, -40, 60, -15, 5, -65)[:count], 0.4, seconds=8)) == Scene(room=True, each=(count,))


@pytest.mark.parametrize("count", range(1, 7))
def test_auto_counts_panned_sources(count):
    voices = talkers(8, 0)[:count, None]
    assert scene(pan(30, 75, 5, 55, 90, 18).T[:count, :, None] * voices) == Scene(room=False, each=(count,))


def test_mostly_counts_between_close_microphones():
    # Seed 0 is a known miss: its middle talker wins too few onsets to make a peak.
    counts = [scene(talk(spacing=0.08, seed=seed)).sources for seed in range(5)]
    assert counts.count(3) >= 4


def test_prominent_peaks_equal_scipys():
    curve = np.random.default_rng(0).standard_normal(2000).cumsum()
    assert prominent_peaks(curve, 4) == scipy.signal.find_peaks(curve, prominence=4)[0].tolist()


def test_a_panned_mix_with_stereo_reverb_is_not_a_room():
    dry = band(pan(15, 45, 75), 6)
    tail = 0.008 * np.random.default_rng(0).standard_normal((3, 2, 4000)) * np.exp(-np.arange(4000) / 1200)
    assert not scene(dry + scipy.signal.fftconvolve(dry.sum(1, keepdims=True), tail, axes=-1)[..., : 6 * RATE]).room


def test_auto_counts_the_sources_of_a_live_recording(data):
    mixture, rate = soundfile.read(data / "sisec/dev1_female3_liverec_130ms_1m/mix.flac")
    assert len(torchsep.separate(mixture.T, rate, "kmeans").names) == 3


def test_an_inverted_channel_is_still_a_panned_mix():
    assert scene(band(pan(15, 45, 75) * [[1], [-1]], 6)) == Scene(room=False, each=(3,))


@pytest.mark.parametrize("seed", range(50))
def test_thin_input_gives_no_nan(seed):
    rng = np.random.default_rng(seed)
    channels = 2 + (seed % 5 == 0)
    images = talk(channels=channels)[..., RATE : 2 * RATE]
    audio = [
        images.sum(0)[:, : rng.integers(1500, 2500)],
        rng.standard_normal((channels, RATE // 2)) * (rng.random(RATE // 2) < 1e-3),
        images[seed % 2] + 1e-5 * images[2],
        np.sin(rng.uniform(0, 3) * np.arange(RATE // 2) + np.arange(channels)[:, None]),
    ][seed % 4]
    method = ["ild-ipd-full-rank", "kmeans-full-rank", "ild-ipd-lgm-nmf"][seed % 3]
    result = torchsep.separate(audio, RATE, method, n_sources=int(rng.integers(2, 5)), overrides=[f"seed={seed}"])
    for tensor in (result.images, result.variance, result.mixing, result.pans, *result.log_likelihoods.values()):
        assert tensor.isfinite().all()
    np.testing.assert_allclose(result.images.sum(0).cpu(), audio, atol=1e-4 * abs(audio).max())


def test_asking_too_much_says_what_to_do(caplog):
    mixture = talk().sum(0)
    with pytest.raises(InputError, match="use a stereo recording"):
        torchsep.separate(mixture[0], RATE, "ild-ipd")
    with pytest.raises(InputError, match="ask for at most 3, or use a longer recording"):
        torchsep.separate(mixture[:, 4000:5024], RATE, "ild-ipd", n_sources=6)
    with pytest.raises(ConfigError, match="at most 8 sources"):
        torchsep.separate(mixture, RATE, "ild-ipd", n_sources=9)
    with pytest.raises(ConfigError, match="needs the true images"):
        torchsep.separate(mixture, RATE, "ild-ipd", overrides=["ild-ipd.alignment=oracle"])
    torchsep.separate(talk()[0], RATE, n_sources=4, overrides=["full-rank.iterations=1"])
    assert "only 1 stand out by direction" in caplog.text


def test_the_command_needs_only_the_file(tmp_path, capsys):
    soundfile.write(tmp_path / "talk.wav", talk().sum(0).T, RATE, "FLOAT")
    assert main(["separate", str(tmp_path / "talk.wav"), "-o", str(tmp_path), "full-rank.iterations=2"]) == 0
    summary, left, _, right = capsys.readouterr().out.splitlines()
    assert "found 3 sources, separated by method room" in summary
    assert "left earlier by 0.4" in left
    assert "right earlier by 0.4" in right
    assert len(list((tmp_path / "talk").glob("*.wav"))) == 3
