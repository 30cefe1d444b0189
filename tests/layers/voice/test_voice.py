"""Voice and music, through the public interface, on a synthesised singer whose seeds no default model has heard."""

import functools
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, STORED, assert_rises, sdr, solo, song
from scipy.signal import resample_poly

import torchsep
from torchsep import ConfigError, InputError
from torchsep.cli.main import main
from torchsep.io.labels.files import LabelFile
from torchsep.kernels.signal.resampling import resample
from torchsep.metrics import nsdr
from torchsep.models.activity import to_ticks
from torchsep.pipeline.bands import widen, widen_stereo
from torchsep.training.voice.segmenter import sung_spans

SONG = song(0)
SPANS = sung_spans(SONG[0, 0], RATE)


@functools.cache
def run(method, *overrides, labelled=False):
    given = {"vocal_spans": SPANS if labelled else None, "references": SONG if method == "voice-ideal" else None}
    result = torchsep.separate(SONG.sum(0)[0], RATE, method, overrides=overrides, **given)
    assert result.names == ["voice", "music"]
    np.testing.assert_allclose(result.images.sum(0).cpu(), SONG.sum(0), atol=2e-6)
    return result, float(nsdr(SONG[0], result.images[0].cpu(), SONG.sum(0)))


def test_one_channel_and_nothing_else_is_a_song_whose_spans_are_found():
    result, score = run("auto")
    assert (result.method, result.vocal_scores.shape) == ("voice", (1400,))
    assert score > 9
    assert (to_ticks(result.vocal_spans, 1400) == to_ticks(SPANS, 1400)).mean() > 0.9


def test_given_spans_are_kept_and_silence_the_rest():
    result, score = run("auto", labelled=True)
    assert result.vocal_spans == SPANS
    assert score > 9
    assert result.images[0, :, : int((SPANS[0][0] - 0.3) * RATE)].square().mean() < 1e-4 * SONG[1].var()


def test_the_rows_of_table_1_differ_and_adapting_helps():
    rows = {
        name: run(f"voice-{name}", labelled=True)
        for name in ["general", "acoustic", "filter", "paper", "gains", "all", "ideal"]
    }
    scores = {name: score for name, (_, score) in rows.items()}
    assert len(set(scores.values())) == 7
    assert scores["general"] + 1 < scores["acoustic"] < scores["paper"] < scores["ideal"]
    assert_rises(rows["all"][0].log_likelihoods["1.song"], slack=1e-5)
    assert run("voice-paper")[1] > scores["general"]


def test_relevance_runs_from_retraining_to_the_general_model():
    general, retrained = (run(name, labelled=True)[0].images for name in ("voice-general", "voice-acoustic"))
    weak, firm, rigid = (run("voice-acoustic", f"song.relevance={x}", labelled=True)[0].images for x in (0.1, 30, 1e12))
    assert (rigid - general).norm() < (firm - general).norm() < (weak - general).norm()
    assert (weak - retrained).norm() < (general - retrained).norm()
    torch.testing.assert_close(rigid, general, rtol=0, atol=2e-3)


def test_a_song_without_a_pause_keeps_the_general_model_and_says_so(caplog):
    paper = torchsep.separate(SONG.sum(0), RATE, "voice-acoustic", vocal_spans=[(0, 7), (6.5, 99), (200, 300)])
    assert "no instrumental passage" in caplog.text
    assert "before 1 of the spans" in caplog.text
    assert paper.vocal_spans == [(0, 14)]
    torch.testing.assert_close(paper.images, run("voice-general")[0].images, rtol=0, atol=1e-4)
    caplog.clear()
    truth = song(1, seconds=6, pause=0.02)
    assert sdr(truth, torchsep.separate(truth.sum(0), RATE).images).min() > 6  # half the mixture scores 3
    assert "no instrumental passage" not in caplog.text


@pytest.mark.parametrize("seed", [0, 1])
def test_an_instrumental_gives_a_near_silent_voice(seed, caplog):
    music = song(seed)[1]
    result = torchsep.separate(np.concatenate([music, 0.5 * np.roll(music, 9)]), RATE, "voice")
    assert result.images[0].square().mean() < 1e-3 * music.var()
    assert result.vocal_spans == []
    assert "no singing" in caplog.text


@pytest.mark.parametrize("rate", [44_100, 48_000])
def test_stereo_is_full_band_and_its_image_helps(rate):
    voice, music = song(2, seconds=5, rate=rate)
    truth = np.stack([voice * [[1], [1]], np.concatenate([music, np.roll(music, rate // 300)])])
    stems, plain = (torchsep.separate(truth.sum(0), rate, method).images.cpu() for method in ("voice", "melody"))
    np.testing.assert_allclose(stems.sum(0), truth.sum(0), atol=2e-6)
    assert sdr(truth, stems)[0] > sdr(truth, plain)[0] + 1
    high = np.fft.rfftfreq(truth.shape[-1], 1 / rate) > 9000
    assert (
        np.linalg.norm(np.fft.rfft(stems)[..., high], axis=(1, 2))
        > 0.2 * np.linalg.norm(np.fft.rfft(truth)[..., high], axis=(1, 2))
    ).all()


@pytest.mark.parametrize("gains", [(1, 1), (1, -1), (0, 1)])
def test_mono_saved_as_stereo_separates_as_mono_does(gains):
    short = SONG[..., 3 * RATE : 7 * RATE]
    truth = short * np.array(gains)[:, None]
    mono, stereo = (sdr(x, torchsep.separate(x.sum(0), RATE, "voice").images)[0] for x in (short, truth))
    assert stereo == pytest.approx(mono, abs=0.5)


def test_auto_takes_mono_saved_as_stereo_for_a_song(caplog):
    assert torchsep.separate(SONG.sum(0)[[0, 0], :RATE], RATE).method == "voice"
    assert "channels are identical" in caplog.text


@pytest.mark.parametrize("method", ["voice", "voice-paper"])
def test_level_does_not_matter_and_a_batch_equals_its_items(method):
    first, second = (np.concatenate([x.sum(0), x[0] - 0.3 * x[1]])[:, : 7 * RATE] for x in (SONG, song(1, 7, 0.02)))
    one, other, batch = (
        torchsep.separate(audio, RATE, method, overrides=["dtype=float64"])
        for audio in (first, second, np.stack([first * 1e-6, second, 0 * first]))
    )
    torch.testing.assert_close(batch.images[0] * 1e6, one.images)
    torch.testing.assert_close(batch.images[1], other.images)
    assert not batch.images[2].any()
    assert batch.vocal_spans[:2] == [one.vocal_spans, other.vocal_spans]


def test_above_the_modelled_band_position_tells_voice_from_music():
    rng = np.random.default_rng(0)
    truth = torch.tensor(np.array([[[1], [1]], [[1], [-0.3]]]) * rng.standard_normal((2, 1, 44_100)))
    stems = resample(truth, 44_100, 16_000)
    shared, filtered = (
        widen(stems, 16_000, truth.sum(0), 44_100, None),
        widen_stereo(stems, 16_000, truth.sum(0), 44_100),
    )
    assert sdr(truth.numpy(), filtered).min() > sdr(truth.numpy(), shared).max() + 10


def test_settings_of_the_first_release_still_reach_their_layers():
    overrides = [
        "melody.gate=true",
        "song.mute=true",
        "stereo.rounds=1",
        "method.layers.0.rank=8",
        "method.layers.1.share=0.3",
    ]
    with pytest.deprecated_call():
        result = torchsep.separate(SONG.sum(0)[:, : 2 * RATE], RATE, "voice", overrides=overrides)
    melody, adapted, _ = result.config["method"]["layers"]
    assert (melody["rank"], adapted["share"]) == (8, 0.3)
    assert "1.song" in result.log_likelihoods


def test_a_config_saved_by_the_first_release_runs_its_own_stack():
    result, score = run(str(STORED / "voice-config-1.yaml"))
    assert result.config["method"]["layers"][0]["start"] is None
    assert score > 9


def test_users_models_take_the_place_of_the_default_ones(tmp_path):
    # The defaults take a flute for music, so only the user's models can find this lead.
    flute = np.resize(solo("flute", 0), SONG[0].shape)
    truth, models = np.stack([flute * SONG[0].std() / flute.std(), SONG[1]]), []
    for name, stem in zip(("me", "my band"), truth, strict=True):
        soundfile.write(tmp_path / f"{name}.wav", stem.T, RATE, "FLOAT")
        models.append(
            torchsep.train(tmp_path / f"{name}.wav", "song", overrides=["sample_rate=6000", "model.iterations=3"])
        )
    for method in ("voice", "voice-general"):
        result, default = (torchsep.separate(truth.sum(0), RATE, method, models=own) for own in (models, None))
        assert result.names == ["voice", "music"]
        assert sdr(truth, result.images)[0] > sdr(truth, default.images)[0]
    assert torchsep.separate(SONG.sum(0), RATE, "mask-net", models=models).names == ["voice", "music"]
    with pytest.raises(ConfigError, match="a model of each of voice and music"):
        torchsep.separate(SONG.sum(0), RATE, "voice", models=models[:1])


@pytest.mark.parametrize(
    ("method", "given", "error", "message"),
    [
        ("voice", {"vocal_spans": [1, 2]}, InputError, "pairs in seconds"),
        ("voice", {"vocal_spans": [(3, 2)]}, InputError, "cannot run from 3 s to 2 s"),
        ("voice", {"vocal_spans": [(0, np.nan)]}, InputError, "cannot run"),
        ("voice", {"vocal_spans": [(8000, 16_000)]}, InputError, "after the audio's end.*in seconds"),
        ("voice", {"n_sources": 3}, ConfigError, "has the stems voice and music"),
        ("lgm", {"vocal_spans": [(0, 1)]}, ConfigError, "takes no vocal spans"),
        ("voice-ideal", {}, ConfigError, "pass references"),
        ("song", {}, ConfigError, "put segment first"),
        ("voice-paper", {"overrides": ["song.relevance=1", "song.states=4"]}, ConfigError, "states=null"),
    ],
)
def test_mistakes_with_the_voice_methods_are_named(method, given, error, message):
    with pytest.raises(error, match=message):
        torchsep.separate(SONG.sum(0), RATE, method, **given)


def test_a_torchaudio_that_does_not_load_is_named_and_breaks_nothing_else(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    assert torchsep.separate(SONG.sum(0)[:, :RATE], RATE).images.isfinite().all()
    with pytest.raises(ConfigError, match="install torch and torchaudio together"):
        torchsep.separate(SONG.sum(0), RATE, "voice-paper")


def test_the_default_models_are_small_and_credited():
    folder = files("torchsep.pretrained")
    assert sum(len(entry.read_bytes()) for entry in folder.iterdir() if entry.is_file()) < 5e6
    credits = (folder / "CREDITS.md").read_text("utf-8")
    assert all(name in credits for name in ("LibriSpeech", "Kimiko Ishizaka", "Kevin MacLeod", "vocadito"))
    assert all(name in credits for name in ("Software-Entwicklungskit", "Carlos Viola Iborra", "K-Pone", "Frank Wen"))


def test_only_free_training_files_are_used_to_rebuild_them(tmp_path):
    from torchsep.experiments.default_models import free_files

    licences = {
        "train/a": "Creative Commons Attribution 4.0 International License",
        "train/b": "CC-BY https://creativecommons.org/licenses/by/3.0/",
        "train/c": "'public domain recording'",
        "train/d": "Creative Commons Attribution-NonCommercial-ShareAlike 4.0",
        "train/e": "CC BY-NC 3.0",
        "train/f": "not stated",
        "test/g": "Creative Commons 0 license",
    }
    rows = [("file", "licence"), *licences.items()]
    (tmp_path / "manifest.tsv").write_text("".join(f"{file}\t{licence}\n" for file, licence in rows))
    assert [row["file"] for row in free_files(tmp_path)] == ["train/a", "train/b", "train/c"]


def test_the_command_writes_labels_that_can_be_corrected_and_never_loses_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("song.mp3", resample_poly(SONG.sum(0)[0, : 8 * RATE], 2, 1), 2 * RATE)
    labels = Path("separated/song/labels.txt")
    for _ in range(2):
        assert main(["separate", "song.mp3", "method=voice"]) == 0
    assert sorted(path.name for path in labels.parent.iterdir()) == [
        "config.yaml",
        "labels.txt",
        "music.wav",
        "voice.wav",
    ]
    assert LabelFile.read(labels).sung().spans[0][0] == pytest.approx(SPANS[0][0], abs=0.3)
    labels.write_text("6.0\t7.5\tmy verse\n")
    assert main(["separate", "song.mp3", "--labels", str(labels)]) == 0
    voice, _ = soundfile.read("separated/song/voice.wav")
    assert voice[: 11 * RATE].std() < 0.01 * voice.std()
    assert main(["separate", "song.mp3"]) == 1
    assert "was edited" in capsys.readouterr().err
    assert labels.read_text() == "6.0\t7.5\tmy verse\n"
    assert main(["separate", "song.mp3", "other.mp3", "--labels", str(labels)]) == 2


def test_real_songs_are_separated_better_than_by_doing_nothing(data):
    for name in ("mdb_80sRock", "mdb_Country1"):
        voice, music = (soundfile.read(data / "songs" / name / f"{stem}.flac")[0] for stem in ("voice", "music"))
        mixture = voice / voice.std() + music / music.std()
        assert nsdr(voice, torchsep.separate(mixture, 16_000).images[0, 0].cpu(), mixture) > 5
