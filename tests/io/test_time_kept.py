"""Decoded sound stays with the picture, and has its true length."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import run
from media import RATE, mux, noise, place_of

from torchsep.io.reading import read_audio
from torchsep.io.timeline import Timeline

VIDEOS = [("matroska", "flac"), ("matroska", "aac"), ("matroska", "libopus"), ("mov", "alac"), ("mp4", "aac")]
# A whole number of frames of every codec.
PIECE = 69_120 * 2


@pytest.mark.parametrize(("container", "codec"), [*VIDEOS, ("mpegts", "aac"), ("mov", "pcm_s16le")])
@pytest.mark.parametrize("picture_start", [0, 2])
def test_audio_that_starts_late_stays_with_the_picture(container, codec, picture_start, tmp_path, caplog):
    sound = noise(1)
    path = mux(tmp_path / "v", container, codec, [(picture_start + 0.5, sound)], picture=(picture_start, 4))
    audio, _ = read_audio(path)
    assert place_of(sound, audio) == pytest.approx(0.5 * RATE, abs=0.001 * RATE)
    assert not audio[:, : round(0.45 * RATE)].any()
    assert "ms late" in caplog.text


def test_audio_that_starts_before_the_picture_is_all_kept(tmp_path, caplog):
    audio, _ = read_audio(mux(tmp_path / "v", "matroska", "flac", sound := noise(2), picture=(1, 2)))
    np.testing.assert_allclose(audio, sound, atol=1e-4)
    assert not caplog.text


@pytest.mark.parametrize(("container", "codec"), [*VIDEOS[:2], ("matroska", "pcm_s16le"), *VIDEOS[4:]])
@pytest.mark.parametrize("gap", [0.04, 1.5])
def test_gaps_in_a_videos_audio_are_kept(container, codec, gap, tmp_path, caplog):
    first, second = noise(PIECE / RATE), noise(1, seed=1)
    path = mux(tmp_path / "v", container, codec, [(0, first), (PIECE / RATE + gap, second)], picture=(0, 5))
    audio, _ = read_audio(path)
    assert place_of(first, audio) == pytest.approx(0, abs=48)
    assert place_of(second[:, 9600:], audio) - 9600 == pytest.approx(PIECE + gap * RATE, abs=48)
    assert "gaps of" in caplog.text


def test_jitter_is_no_gap_and_a_reset_clock_loses_nothing():
    rng, blocks = np.random.default_rng(0), np.split(noise(4), 200, -1)
    times = 0.02 * (np.arange(200) % 120) + 0.03 * (np.arange(200) % 5 == 3) + rng.uniform(0, 0.0009, 200)
    timeline = Timeline(Path("film.mkv"), RATE, 0, 10)
    np.testing.assert_array_equal(np.concatenate(list(timeline.placed(zip(times, blocks, strict=True))), -1), noise(4))
    assert not timeline.remarks()


def test_audio_that_overlaps_itself_keeps_up_with_the_picture():
    times, blocks = 0.02 * np.arange(200) - 0.1 * (np.arange(200) >= 50), np.split(noise(4), 200, -1)
    timeline = Timeline(Path("film.mkv"), RATE, 0, 10)
    audio = np.concatenate(list(timeline.placed(zip(times, blocks, strict=True))), -1)
    np.testing.assert_array_equal(audio, np.delete(noise(4), np.s_[RATE : RATE + RATE // 10], -1))
    assert "by 100 ms" in timeline.remarks()[0]


@pytest.mark.parametrize("samples", [48_000, 50_001, 51_200])
@pytest.mark.parametrize("picture", [None, (0, 2)])
def test_m4a_has_its_true_length(samples, picture, tmp_path, caplog):
    audio, _ = read_audio(mux(tmp_path / "a", "mp4", "aac", sound := noise(samples / RATE), picture=picture))
    assert (audio.shape, place_of(sound, audio), caplog.text) == (sound.shape, 0, "")


def test_an_m4a_with_an_itunes_length_tag_has_its_true_length(tmp_path):
    tags = {"iTunSMPB": f" 00000000 00000400 000002A0 {49_504:016X} 00000000"}
    options = {"movflags": "use_metadata_tags", "use_editlist": "0"}
    path = mux(tmp_path / "a", "mp4", "aac", noise(50_176 / RATE), tags=tags, options=options)
    assert read_audio(path)[0].shape[-1] == 49_504


@pytest.mark.parametrize("padded", ["reference", "estimate"])
@pytest.mark.parametrize(("container", "codec", "options"), [("adts", "aac", {}), ("mp3", "mp3", {"write_xing": "0"})])
def test_evaluate_takes_off_a_codecs_padding(padded, container, codec, options, tmp_path, capsys, caplog):
    files = {"reference": [], "estimate": []}
    for side, paths in files.items():
        for seed in range(2):
            paths.append(str(path := tmp_path / f"{side}{seed}"))
            if side == padded:
                mux(path, container, codec, noise(1, 1, seed), options=options)
            else:
                soundfile.write(path, noise(1, 1, seed).T, RATE, format="WAV")
    assert run("evaluate", "--json", "--reference", *files["reference"], "--estimate", *files["estimate"]) == 0
    assert json.loads(capsys.readouterr().out)["mean"]["si_sdr"] > 10
    assert "codec's padding" in caplog.text


def test_evaluate_refuses_more_padding_than_a_codec_adds(tmp_path, capsys):
    for name, seconds in (("a.wav", 1), ("b.wav", 1.3)):
        soundfile.write(tmp_path / name, noise(seconds).T, RATE)
    assert run("evaluate", "--reference", str(tmp_path / "a.wav"), "--estimate", str(tmp_path / "b.wav")) == 1
    assert "they must match" in capsys.readouterr().err


def test_opus_in_webm_that_states_a_lower_rate_loses_all_of_its_delay(tmp_path):
    path, sound = tmp_path / "a.webm", noise(1)
    content = mux(path, "webm", "libopus", sound).read_bytes()
    stated, lower = (b"\xb5\x88" + struct.pack(">d", rate) for rate in (RATE, 16_000))
    assert content.count(stated) == 1
    path.write_bytes(content.replace(stated, lower))
    assert place_of(sound[:, : RATE // 2], read_audio(path)[0]) == 0
