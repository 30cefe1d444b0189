"""The synthesised songs and the speech behind the shipped networks."""

import shutil

import numpy as np
import pytest
import pyworld
import soundfile
from helpers import solo, talkers
from scipy.signal import resample_poly

from torchsep import InputError
from torchsep.experiments.networks import band, leads, rebuild, sampler, score, song_corpus, speech_corpus, vocoder
from torchsep.experiments.singer import sing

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
    font = song_corpus.FONTS["fluid-soundfont-gm"]
    if not shutil.which("fluidsynth") or not font.exists():
        pytest.skip("it needs fluidsynth and fluid-soundfont-gm")
    rng = np.random.default_rng(0)
    parts = [
        score.Staff("bass", 38, [score.Note(0, 2, 45, 0.8)]),
        score.Staff("chords", 73, [score.Note(0, 2, 81, 0.8)]),
    ]
    stems = band.play(score.Harmony.draw(2, rng), parts, font, None, 2, RATE, rng)
    peaks = {name: abs(np.fft.rfft(stem.mean(0))).argmax() / 2 for name, stem in stems.items()}
    assert peaks == pytest.approx({"bass": 110, "other": 880}, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_a_synthesised_lead_plays_its_note_in_some_octave(seed):
    wave = leads.synthesised([score.Stroke(0, 2, 69, 0.8)], 2, RATE, np.random.default_rng(seed))[0]
    harmonic = abs(np.fft.rfft(wave)).argmax() / 2 / 440
    assert harmonic / round(harmonic) == pytest.approx(1, abs=0.05)


def test_the_sampler_tunes_a_recorded_bass_note_and_stops_it(tmp_path):
    soundfile.write(tmp_path / "a3_f.wav", note := np.sin(2 * np.pi * 110 * np.arange(3 * RATE) / RATE), RATE)
    soundfile.write(tmp_path / "a3_p.wav", note, RATE)
    wave = sampler.bass([score.Stroke(0, 1, 48, 0.8)], tmp_path, 2 * RATE, RATE, np.random.default_rng(0))[0]
    assert abs(np.fft.rfft(wave)).argmax() / 2 == pytest.approx(130.8, rel=0.02)
    assert not wave[-RATE // 2 :].any()


def test_rebuilding_takes_only_free_audio_and_holds_out_whole_talkers(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(speech_corpus, "TALKERS_APART", 3)
    monkeypatch.setattr(speech_corpus, "NOISES_APART", 3)
    waves = {f"corpus/speech/{n}": wave for n, wave in enumerate(talkers(6, 0)[:4])}
    waves |= {f"corpus/noise/{n}": solo("drums", n) for n in range(3)} | {"train/music/0": solo("piano", 0)}
    rows = ["file\tcredit\tlicence"]
    for name, wave in waves.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / f"{name}.wav", 0.05 * wave, RATE, "FLOAT")
        rows.append(f"{name}.wav\tSynthesised\t{'CC BY-NC 4.0' if name == 'corpus/speech/3' else 'CC0'}")
    (tmp_path / "manifest.tsv").write_text("\n".join(rows))
    settings = ["sample_rate=8000", "model.width=1", "model.iterations=1", "model.remixes=2"]
    monkeypatch.setattr("torchsep.experiments.networks.validation.SPEECH_SECONDS", 2)
    rebuild.rebuild(tmp_path, tmp_path / "work", tmp_path, ["speech"], settings)
    found = {part: {x.stem for x in tmp_path.glob(f"work/speech/{part}/speech/*")} for part in ("train", "held-out")}
    assert found == {"train": {"0", "2"}, "held-out": {"1"}}
    assert "speech at 5 dB: SDR" in (printed := capsys.readouterr().out)
    assert "where doing nothing scores 5.00 dB" in printed
    assert (tmp_path / "speech-net.safetensors").exists()


def test_missing_packages_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(song_corpus.PACKAGES, "openclonk-data", tmp_path / "none")
    with pytest.raises(InputError, match=r"apt-get install .*openclonk-data"):
        song_corpus.build(tmp_path, tmp_path)
