"""`method=speech`, with the shipped network."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import RATE, hum, meeting, sdr, solo, talk, talkers
from scipy.signal import resample_poly

import torchsep

SPEECH = talkers(4, 0)[:1]
NOISE = 0.5 * SPEECH.std() * np.random.default_rng(0).standard_normal(SPEECH.shape)


def enhanced(audio, rate=RATE, *overrides):
    return torchsep.separate(audio, rate, "speech", overrides=overrides).images.numpy()


def recorded(name):
    path = Path(os.environ.get("TORCHSEP_DATA", "")) / "noisy/p232_003" / f"{name}.flac"
    if not path.exists():
        pytest.skip("it needs the recordings in TORCHSEP_DATA")
    return soundfile.read(path)[0][None]


@pytest.mark.parametrize("channels", [1, 2, 5])
def test_voice_and_background_add_up_to_the_input_on_any_channels(channels):
    images = np.linspace(1, 0.5, channels)[:, None] * np.stack([SPEECH, NOISE])
    result = torchsep.separate(images.sum(0), RATE, "speech")
    assert result.names == ["voice", "background"]
    np.testing.assert_allclose(result.images.sum(0), images.sum(0), atol=1e-5)
    assert sdr(images[0], result.images[0]) > sdr(images[0], images.sum(0)) + 3


def test_the_background_is_lowered_by_the_set_amount():
    voice, background = enhanced(SPEECH + NOISE)
    gentle = enhanced(SPEECH + NOISE, RATE, "leave.reduction_db=20")
    np.testing.assert_allclose(gentle, [voice + background / 10, 0.9 * background], atol=1e-5)


@pytest.mark.parametrize("rate", [8000, 16_000, 44_100, 96_000])
def test_recorded_speech_comes_out_of_its_noise_at_any_rate(rate):
    speech, noise = (resample_poly(recorded(name), rate, 16_000, axis=-1) for name in ("speech", "noise"))
    assert sdr(speech, enhanced(speech + noise, rate)[0]) > sdr(speech, speech + noise) + 5


def test_hum_is_background():
    speech = recorded("speech")
    noisy = speech + speech.std() * resample_poly(hum((1, speech.shape[-1])), 2, 1, axis=-1)[:, : speech.shape[-1]]
    assert sdr(speech, enhanced(noisy, 16_000)[0]) > sdr(speech, noisy / 2) + 3


def test_clean_speech_comes_through_unharmed(caplog):
    speech = recorded("speech")
    assert sdr(speech, enhanced(speech, 16_000)[0]) > 30
    assert not caplog.text


def test_a_recording_without_speech_says_so(caplog):
    enhanced(NOISE)
    assert "little or nothing was heard of the voice" in caplog.text


@pytest.mark.parametrize("method", ["room", "meeting"])
def test_a_postfilter_takes_clatter_out_of_talkers_in_a_room_and_is_off_unless_asked_for(method):
    images = talk((-40, 30)) if method == "room" else meeting((5, 4))[0]
    mixture = images.sum(0) + 0.7 * images.std() * np.resize(solo("drums", 0), images.shape[-1])

    def score(*overrides):
        stems = torchsep.separate(mixture, RATE, method, n_sources=2, overrides=["noise.stem=true", *overrides]).images
        np.testing.assert_allclose(stems.sum(0), mixture, atol=1e-5)
        return max(sdr(images, stems[order]).mean() for order in ([0, 1], [1, 0]))

    assert score("postfilter.share=1") > score() + 1


def test_without_a_noise_stem_the_sources_share_what_a_postfilter_takes():
    mixture = np.tile(SPEECH + NOISE, (2, 1))
    first, second = torchsep.separate(mixture, RATE, ["postfilter"], estimates=np.stack([mixture, 0 * mixture])).images
    voice, background = enhanced(mixture)
    assert sdr(background / 2, second) > 20
    assert sdr(voice + background / 2, first) > 20


def test_silence_says_so(caplog):
    assert not enhanced(0 * SPEECH).any()
    assert "the audio is silent" in caplog.text


def test_stereo_noise_above_the_networks_band_goes_to_the_background():
    voice, noise = resample_poly(SPEECH[0, : 2 * RATE], 12, 1), np.random.default_rng(2).normal(size=192_000)
    stems = enhanced(np.stack([voice, 0.3 * voice.std() * noise]), 96_000)
    np.testing.assert_allclose(stems.sum(0)[0], voice, atol=1e-4)
    assert np.square(stems[0, 1]).sum() < 0.1 * np.square(stems[1, 1]).sum()
