"""Reading and writing every kind of file, whole or not at all."""

import io
import os
import struct

import av
import numpy as np
import pytest
import soundfile
from helpers import needs_posix

from torchsep import InputError
from torchsep.io import mp3, writing
from torchsep.io.encodings import ENCODINGS
from torchsep.io.folders import audio_files
from torchsep.io.reading import chunks, open_audio, read_audio

RATE = 48_000
TIME = np.arange(3 * RATE) / RATE
# It starts with noise, whose frames are large, so a length that is guessed from the first frame falls short.
SOUND = 0.3 * np.sin(2 * np.pi * np.outer([440, 660], TIME))
SOUND += 0.1 * np.random.default_rng(0).standard_normal(SOUND.shape) * (TIME < 0.2)
BY_LIBSNDFILE = [
    *(("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")),
    *((kind, "PCM_24") for kind in ("WAVEX", "RF64", "W64", "AIFF", "AU", "FLAC")),
    ("OGG", "VORBIS"),
    ("OGG", "OPUS"),
    ("MP3", "MPEG_LAYER_III"),
]
BY_FFMPEG = {
    "m4a": ("mp4", "aac", {}),
    "streamable m4a": ("mp4", "aac", {"movflags": "faststart"}),
    "alac": ("ipod", "alac", {}),
    "mp4 video": ("mp4", "aac", {}),
    "mkv video": ("matroska", "flac", {}),
    "webm": ("webm", "libopus", {}),
}


def encode(path, container, codec, options=None, video=False, variable=False):
    with av.open(str(path), "w", container, options) as file:
        pictures = video and file.add_stream("mpeg4", 5, width=32, height=32)
        stream = codec and file.add_stream(codec, RATE, layout="stereo")
        if variable:
            stream.codec_context.options = {"flags": "+qscale", "global_quality": "500"}
        for second in range(4):  # the picture outlasts the sound
            for _ in range(5 * video):
                file.mux(pictures.encode(av.VideoFrame(32, 32, "yuv420p")))
            if stream and second < 3:
                frame = av.AudioFrame.from_ndarray(SOUND[:, second == TIME // 1].astype("f4", "C"), "fltp", "stereo")
                frame.sample_rate, frame.pts = RATE, second * RATE
                file.mux(stream.encode(frame))
        for finished in filter(None, (pictures, stream)):
            file.mux(finished.encode(None))
    return path


def assert_holds_the_sound(path, spare=0):
    audio, rate = read_audio(path)
    assert rate == RATE
    assert 0 <= audio.shape[1] - len(TIME) <= spare
    assert abs(audio[:, RATE : 2 * RATE] - SOUND[:, RATE : 2 * RATE]).mean() < 0.01
    with open_audio(path) as sound:
        sound.skip(5000)
        np.testing.assert_allclose(np.concatenate(list(chunks(sound, 777)), -1), audio[:, 5000:], atol=1e-7)


def assert_a_cut_shows(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    with pytest.raises(InputError, match=f"{path.name} is truncated"):
        read_audio(path)


@pytest.mark.parametrize(("container", "subtype"), BY_LIBSNDFILE)
def test_sound_files_are_read_by_their_content(container, subtype, tmp_path, capfd):
    soundfile.write(path := tmp_path / "wrong.m4a", SOUND.T, RATE, subtype, format=container)
    assert_holds_the_sound(path)
    assert_a_cut_shows(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kind", BY_FFMPEG)
def test_m4a_and_video_are_read_by_their_content(kind, tmp_path):
    path = encode(tmp_path / "wrong.wav", *BY_FFMPEG[kind], video="video" in kind)
    assert_holds_the_sound(path)
    assert_a_cut_shows(path)


def test_an_mp3_without_a_length_is_read_to_its_end(tmp_path):
    path = encode(tmp_path / "old.mp3", "mp3", "mp3", {"write_xing": "0"}, variable=True)
    assert soundfile.info(path).frames < 0.9 * len(TIME)
    assert len(TIME) <= read_audio(path)[0].shape[1] < len(TIME) + 3000


@pytest.mark.parametrize("suffix", ["mp3", "ogg"])
def test_files_that_were_joined_end_to_end_are_read_to_the_end(suffix, tmp_path):
    parts = [tmp_path / f"{n}.{suffix}" for n in range(2)]
    for part in parts:
        soundfile.write(part, SOUND.T, RATE)
    (joined := tmp_path / "joined").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert read_audio(joined)[0].shape[1] == pytest.approx(2 * len(TIME), abs=4000)


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF])
def test_a_wav_that_was_written_to_a_pipe_is_read_to_its_end(size, tmp_path):
    soundfile.write(path := tmp_path / "piped.wav", SOUND.T, RATE, "PCM_16")
    data = bytearray(path.read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", size)
    path.write_bytes(data)
    assert_holds_the_sound(path)


@pytest.mark.parametrize("suffix", ["mp3", "flac"])
def test_tags_and_cover_art_are_passed_over(suffix, tmp_path):
    soundfile.write(path := tmp_path / f"tagged.{suffix}", SOUND.T, RATE)
    art = b"\0image/jpeg\0\3\0" + np.random.default_rng(0).bytes(50_000)
    frame = b"APIC" + struct.pack(">IH", len(art), 0) + art
    size = bytes(len(frame) >> shift & 127 for shift in (21, 14, 7, 0))
    path.write_bytes(b"ID3\3\0\0" + size + frame + path.read_bytes() + b"TAG" + bytes(125))
    assert_holds_the_sound(path)


def test_real_files_of_every_format_are_read(data):
    for path in audio_files([data / "formats"]):
        audio, rate = read_audio(path)
        if path.suffix == ".m4a":
            assert (audio.shape, rate) == ((2, 162_496), 44_100)
        else:
            with soundfile.SoundFile(path) as sound:
                np.testing.assert_allclose(audio.T, sound.read(always_2d=True), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("Dear diary\n" * 500), "is not audio"),
        (lambda path: path.write_bytes(b"x"), "is not audio"),
        (lambda path: path.write_bytes(b"RIFF\x10\0\0\0WAVEfm"), "is truncated"),
        (lambda path: encode(path, "mp4", None, video=True), "no audio track"),
        pytest.param(lambda path: os.mkfifo(path), "is not a file", marks=needs_posix),
    ],
)
def test_what_is_not_sound_is_named(make, message, tmp_path):
    make(tmp_path / "odd.wav")
    with pytest.raises(InputError, match=f"odd.wav.* {message}"):
        read_audio(tmp_path / "odd.wav")


def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("other.wav", SOUND.T, RATE)
    (path := tmp_path / "list.wav").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(InputError, match="is not audio"):
        read_audio(path)


@pytest.mark.parametrize("name", [name for name in ENCODINGS if name != "mp3"])
@pytest.mark.parametrize("level", [1, 5])
def test_stems_share_one_gain_and_only_if_they_would_clip(name, level, tmp_path):
    stems, encoding = level * np.stack([SOUND[:, ::-1], 0.1 * SOUND]).astype("f4"), ENCODINGS[name]
    paths = [tmp_path / f"{n}.part" for n in range(2)]
    gain = writing.write_stems(paths, np.array_split(stems, 3, -1), RATE, SOUND.shape, encoding)
    assert gain == (pytest.approx(1 / abs(stems).max(), rel=1e-4) if level > 1 and encoding.integers else 1)
    assert sorted(tmp_path.iterdir()) == paths
    for path, stem in zip(paths, stems, strict=True):
        assert (soundfile.info(path).format, soundfile.info(path).subtype) == (encoding.container, encoding.subtype)
        np.testing.assert_allclose(read_audio(path)[0], gain * stem.astype("f8"), atol=1.01 * 2.0**-encoding.bits)


def test_a_stem_too_large_for_wav_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "MAX_WAV_BYTES", 1000)
    writing.write_audio(tmp_path / "long.wav", SOUND, RATE)
    assert soundfile.info(tmp_path / "long.wav").format == "RF64"
    assert_holds_the_sound(tmp_path / "long.wav")


def test_a_wrong_delay_in_an_mp3s_header_is_mended_with_its_checksum(tmp_path):
    mp3.encode_mp3(tmp_path / "a.mp3", [np.zeros((2, 9000))], 44_100, 2)
    wrong = bytearray(right := (tmp_path / "a.mp3").read_bytes())
    tag = right.index(b"Info")
    wrong[tag + mp3.DELAY_AT] = wrong[tag + mp3.CHECKSUM_AT] = 1
    mp3._state_delay(file := io.BytesIO(wrong))
    assert file.getvalue() == right
