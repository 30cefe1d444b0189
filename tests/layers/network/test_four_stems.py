"""`method=four-stems`, with the shipped network."""

import numpy as np
import pytest
import soundfile
from helpers import run, sdr

import torchsep

RATE, STEMS = 44_100, ["voice", "drums", "bass", "other"]


@pytest.fixture
def truth(data):
    return np.stack([soundfile.read(data / f"bands/sisec_nz_tour/{name}.flac", 5 * RATE)[0].T for name in STEMS])


@pytest.mark.parametrize("channels", [1, 2])
def test_every_stem_beats_a_quarter_of_the_mixture_and_all_add_up_to_it(truth, channels):
    truth = truth if channels == 2 else truth.mean(1, keepdims=True)
    result = torchsep.separate(truth.sum(0), RATE, "four-stems")
    assert result.names == STEMS
    np.testing.assert_allclose(result.images.sum(0), truth.sum(0), atol=1e-5)
    assert (sdr(truth, result.images) > sdr(truth, truth.mean(0, keepdims=True)) + 1).all()


def test_a_song_without_drums_says_so(truth, caplog):
    mixture = truth[[0, 2, 3]].sum(0)
    assert torchsep.separate(mixture, RATE, "four-stems").images[1].square().sum() < 0.01 * (mixture**2).sum()
    assert "little or nothing was heard of the drums" in caplog.text


@pytest.mark.parametrize(
    ("words", "stem"), [(["--only", "drums"], "drums"), (["--only", "vocals", "method=four-stems"], "voice")]
)
def test_only_picks_the_method_and_understands_demucs(words, stem, truth, tmp_path):
    soundfile.write(tmp_path / "song.wav", (mixture := truth.sum(0)[:, :RATE]).T, RATE, "FLOAT")
    assert run("separate", f"{tmp_path}/song.wav", *words, "-o", str(tmp_path), "--format", "float") == 0
    written = {path.stem: soundfile.read(path)[0].T for path in (tmp_path / "song").glob("*.wav")}
    assert len(written) == 2
    expected = torchsep.separate(mixture, RATE, "four-stems").images[STEMS.index(stem)]
    np.testing.assert_allclose(written[stem], expected, atol=1e-4)
