"""The synthesised songs behind the shipped mask network."""

import shutil

import numpy as np
import pytest
import pyworld
from scipy.signal import resample_poly

from torchsep import InputError
from torchsep.experiments.singer import sing
from torchsep.experiments.voice_model import band, corpus, score, vocoder

RATE = 16_000


def in_scale(pitches, harmony):
    return np.isin((np.round(pitches) - harmony.key) % 12, harmony.scale)


@pytest.mark.parametrize("seed", range(20))
def test_a_band_plays_in_its_key(seed):
    rng = np.random.default_rng(seed)
    harmony = score.Harmony.draw(8, rng)
    notes = [note for part in score.arrange(harmony, rng) if part.role != "drums" for note in part.notes]
    assert in_scale([note.pitch for note in notes], harmony).mean() > 0.8  # a power chord's fifth may lie outside
    assert all(note.length > 0 and 20 < note.pitch < 110 for note in notes)


def test_a_talker_sings_in_the_bands_key():
    talker = vocoder.Voice.analyse(resample_poly(sing(3, RATE, 0, 0.2), 29, 30), RATE)  # between the keys
    shares = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        harmony = score.Harmony.draw(4, rng)
        image = vocoder.sing(talker, harmony, 4, rng)
        assert image.shape == (2, 4 * RATE)
        if np.allclose(*image):  # the pitch tracker follows one line, so harmonies are left out
            hertz, _ = pyworld.dio(image.mean(0), RATE)
            shares.append(in_scale(69 + 12 * np.log2(hertz[hertz > 0] / 440), harmony).mean())
    assert np.mean(shares) > 0.75  # chance is 7 in 12


def test_fluidsynth_plays_each_part_into_its_own_stem():
    font = corpus.FONTS["fluid-soundfont-gm"]
    if not shutil.which("fluidsynth") or not font.exists():
        pytest.skip("it needs fluidsynth and fluid-soundfont-gm")
    rng = np.random.default_rng(0)
    parts = [
        score.Staff("bass", 38, [score.Note(0, 2, 45, 0.8)]),
        score.Staff("chords", 73, [score.Note(0, 2, 81, 0.8)]),
    ]
    stems = band.play(score.Harmony.draw(2, rng), parts, font, 2, RATE, rng)
    peaks = {name: abs(np.fft.rfft(stem.mean(0))).argmax() / 2 for name, stem in stems.items()}
    assert peaks == pytest.approx({"bass": 110, "other1": 880}, rel=0.02)


def test_missing_packages_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(corpus.PACKAGES, "openclonk-data", tmp_path / "none")
    with pytest.raises(InputError, match=r"apt-get install .*openclonk-data"):
        corpus.build(tmp_path, tmp_path)
