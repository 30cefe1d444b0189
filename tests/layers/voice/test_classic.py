"""The methods that follow one cue, through the public interface."""

import librosa
import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, produced, run, sdr, solo

import torchsep
from torchsep import ConfigError, InputError

SONG = produced(0)
METHODS = ["repet-sim", "ft2d", "rpca", "centre"]


@pytest.mark.parametrize("method", METHODS)
def test_each_cue_beats_half_the_mixture(method):
    result = torchsep.separate(SONG.sum(0), RATE, method)
    assert result.names == ["voice", "music"]
    np.testing.assert_allclose(result.images.sum(0).cpu(), SONG.sum(0), atol=2e-6)
    assert sdr(SONG, result.images)[0] > sdr(SONG, SONG.sum(0) / 2)[0] + 1


@pytest.mark.parametrize("method", [*METHODS, "hpss"])
def test_level_does_not_matter_and_a_batch_equals_its_items(method):
    first, second = SONG.sum(0)[:, : 3 * RATE], SONG.sum(0)[:, -3 * RATE :]
    one, other, batch = (
        torchsep.separate(audio, RATE, method, overrides=["dtype=float64"]).images
        for audio in (first, second, np.stack([first * 1e-6, second, 0 * first]))
    )
    torch.testing.assert_close(batch[0] * 1e6, one)
    torch.testing.assert_close(batch[1], other)
    assert not batch[2].any()


@pytest.mark.parametrize("method", METHODS)
def test_labels_confine_the_voice_and_a_short_clip_is_finite(method):
    voice = torchsep.separate(SONG.sum(0), RATE, method, vocal_spans=[(4, 6)]).images[0]
    assert voice[:, 4 * RATE : 6 * RATE].any()
    assert not voice[:, : int(3.8 * RATE)].any()
    assert torchsep.separate(SONG.sum(0)[:, :1100], RATE, method).images.isfinite().all()


def test_hpss_parts_a_flute_from_drums_as_librosa_does():
    truth = 0.1 * np.stack([solo(name, 0) for name in ("flute", "drums")])[:, None, : 4 * RATE]
    result = torchsep.separate(truth.sum(0), RATE, "hpss")
    assert (result.names, result.vocal_spans) == (["harmonic", "percussive"], None)
    assert sdr(truth, result.images).min() > 6  # half the mixture scores 3
    theirs = np.stack(librosa.effects.hpss(truth.sum(0), n_fft=512, hop_length=128))
    assert sdr(theirs, result.images).min() > 25


def test_the_command_names_the_stems_of_hpss(tmp_path):
    soundfile.write(tmp_path / "song.wav", SONG.sum(0).T, RATE)
    assert run("separate", str(tmp_path / "song.wav"), "-o", str(tmp_path), "method=hpss", "--report") == 0
    names = {path.name for path in (tmp_path / "song").iterdir()}
    assert names == {"harmonic.wav", "percussive.wav", "config.yaml", "report.html"}


@pytest.mark.parametrize(
    ("method", "channels", "given", "error", "message"),
    [
        ("centre", [0], {}, InputError, "one channel"),
        ("centre", [0, 0], {}, InputError, "identical"),
        ("hpss", [0], {"n_sources": 3}, ConfigError, "harmonic and percussive"),
        ("hpss", [0], {"vocal_spans": [(0, 1)]}, ConfigError, "takes no vocal spans"),
        ("hpss", [0], {"overrides": ["hpss.frames=4"]}, ConfigError, "frames must be odd"),
        ("repet-sim", [0], {"overrides": ["repet-sim.neighbours=4"]}, ConfigError, "neighbours must be odd"),
    ],
)
def test_mistakes_with_the_classic_methods_are_named(method, channels, given, error, message):
    with pytest.raises(error, match=message):
        torchsep.separate(SONG.sum(0)[channels], RATE, method, **given)
