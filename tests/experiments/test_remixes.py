"""The remixes of bands that the shipped segmenter learns from."""

import numpy as np
import soundfile

from torchsep.experiments import remixes
from torchsep.experiments.data import RATE

HERTZ = {"bass": 100, "guitar": 300, "lead": 500, "backing": 700, "mixture": 900, "stranger": 1100}


def tone(name):
    return 0.1 * np.sin(2 * np.pi * HERTZ[name] * np.arange(4 * RATE) / RATE)


def tones_in(path):
    powers = np.abs(np.fft.rfft(soundfile.read(path)[0])) ** 2
    return {
        name for name, hertz in HERTZ.items() if powers[2 * hertz - 20 : 2 * hertz + 20].sum() > 0.005 * powers.sum()
    }


def test_the_music_holds_no_singing_and_the_lead_takes_turns_with_other_voices(tmp_path, monkeypatch):
    monkeypatch.setattr(remixes, "SECONDS", 2)
    tracks = [tmp_path / f"{name}.wav" for name in HERTZ if name != "stranger"]
    for path in tracks:
        soundfile.write(path, tone(path.stem), RATE)
    remixes.write_band_remixes(tracks, [tone("stranger")], tmp_path / "out")
    songs = sorted((tmp_path / "out").iterdir())
    assert [tones_in(song / "voice.wav") for song in songs] == [{"lead"}, {"stranger"}] * 2
    assert [tones_in(song / "music.wav") for song in songs] == [{"bass", "guitar"}] * 4
