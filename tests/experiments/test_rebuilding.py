"""The commands that rebuild the shipped models, end to end on a little synthesised audio."""

import runpy
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
from helpers import RATE, produced, sdr, solo, song, talkers

import torchsep
from torchsep.experiments import default_models
from torchsep.experiments.listening import rebuild as listening
from torchsep.experiments.listening import scenes
from torchsep.experiments.networks import band, sampler, song_corpus, speech_corpus
from torchsep.experiments.singer import sing


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    data, time = tmp_path_factory.mktemp("data"), np.arange(RATE) / RATE
    waves = {f"corpus/speech/{n}.wav": wave for n, wave in enumerate(talkers(5, 0)[:3])}
    waves |= {f"corpus/noise/{n}.wav": solo("drums", n) for n in range(3)}
    waves |= {"train/speech/talk.wav": talkers(5, 0)[3], "train/singing/sung.wav": sing(4, RATE, 5, 0.3)}
    waves |= {"train/music/piano.wav": solo("piano", 1)}
    hit = np.random.default_rng(0).standard_normal(RATE) * np.exp(-20 * time)
    waves |= {f"corpus/drums/{starts.split()[0]}_1.wav": hit for starts, _, _ in sampler.PIECES.values()}
    waves |= {f"corpus/bass/a3_{touch}.wav": np.sin(2 * np.pi * 110 * time) for touch in "fp"}
    for seed, name in enumerate(("heard", *song_corpus.HELD_OUT_SONGS)):
        tracks = {"lead": sing(9, RATE, seed, 0.3), "backing": sing(9, RATE, 9, 2), "other": solo("piano", seed)}
        tracks |= {"drums": solo("drums", seed), "bass": solo("bass", seed)}
        waves |= {f"multitracks/{name}/{track}.opus": wave[: 9 * RATE] for track, wave in tracks.items()}
    for name, wave in waves.items():
        (data / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(data / name, 0.05 * wave, RATE, format="WAV")  # files are read by their content
    (data / "manifest.tsv").write_text("\n".join(["file\tcredit\tlicence", *(f"{x}\tSynthesised\tCC0" for x in waves)]))
    return data


def command(module, *words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [module, *map(str, words)])
        runpy.run_module(f"torchsep.experiments.{module}", run_name="__main__")


def test_the_rebuilt_gmms_and_segmenter_separate_a_song(recordings, tmp_path, monkeypatch):
    monkeypatch.setattr(default_models, "SYNTHESISED", 3)
    monkeypatch.setattr(default_models, "SYNTHESISED_SECONDS", 6)
    default_models.rebuild(recordings, tmp_path)
    models, images = [tmp_path / f"{name}.safetensors" for name in ("voice", "music", "segmenter")], song(0)
    found = torchsep.separate(images.sum(0), RATE, "voice-paper", models=models).images
    assert sdr(images[0], found[0]) > sdr(images[0], images.sum(0) / 2) + 1


def test_the_network_for_songs_and_the_classifier_are_rebuilt(recordings, tmp_path, monkeypatch, capsys):
    font, work = song_corpus.FONTS["fluid-soundfont-gm"], tmp_path / "work"
    if not shutil.which("fluidsynth") or not font.exists():
        pytest.skip("it needs fluidsynth and fluid-soundfont-gm")
    small = {"SECONDS": 4, "SYNTHESISED": {"train": 4, "held-out": 1}, "SINGER_VERSIONS": 2, "LEAD_SHIFTS": (2,)}
    small |= {"BALLAD_SEEDS": [1000], "FORMANT_SEEDS": [2000], "ProcessPoolExecutor": lambda **_: ThreadPoolExecutor(1)}
    small |= {"PACKAGES": {}, "FONTS": {"a": font, "b": font}}
    small |= dict.fromkeys(["SECTOID", "OPENCLONK"], recordings / "corpus/bass")  # it holds none of their songs
    for name, value in small.items():
        monkeypatch.setattr(song_corpus, name, value)
    monkeypatch.setattr(band, "OWN_SOUND", {"drums": 1, "bass": 1, "lead": 0.5})
    monkeypatch.setattr(speech_corpus, "TALKERS_APART", 4)
    monkeypatch.setattr(speech_corpus, "NOISES_APART", 3)
    tiny = "sample_rate=8000", "model.width=1", "model.depth=1", "model.iterations=1", "model.remixes=2"
    command("networks", recordings, work, tmp_path, "--only", "song", "--overrides", *tiny)

    held_out = {path.name for path in (work / "songs/held-out").iterdir()}
    assert held_out == {"francium", "synthesised-0004"}
    assert not [path for path in (work / "songs/train").iterdir() if path.name.startswith(tuple(held_out))]
    assert {"vocals", "drums", "bass"} <= {path.stem for path in work.glob("songs/train/synthesised-*/*")}
    assert "song, held out, francium, voice: SDR" in capsys.readouterr().out
    rebuilt = torchsep.separate(produced(0).sum(0), RATE, models=[tmp_path / "mask-net.safetensors"])
    assert rebuilt.names == ["voice", "music"]

    monkeypatch.setattr(scenes, "SECONDS", 2)
    monkeypatch.setattr(scenes, "SHARES", (0.8, 0.2, 0, 0, 0))
    monkeypatch.setattr(listening, "SCENES", {"train": 40, "held-out": 3})
    monkeypatch.setattr(listening, "STEPS", 20)
    command("listening", recordings, work, tmp_path)
    rows = [line.split("|")[2:-1] for line in capsys.readouterr().out.splitlines() if line.startswith("| ")][2:]
    assert np.array(rows, int).sum() == 3
    assert (tmp_path / "listening.safetensors").exists()
