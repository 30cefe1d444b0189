"""A file is read whole. If it is cut short, that is said; if it is badly cut, it is refused."""

import re
import struct

import av
import numpy as np
import pytest
import soundfile
from media import RATE, chunk, id3_with_cover, mux, noise, place_of

from torchsep import InputError
from torchsep.io.reading import open_audio, read_audio
from torchsep.io.sound import duration

SOUND = noise(3)
JUNK = np.random.default_rng(0).bytes(400_000)
TAILS = {
    "ID3v2": id3_with_cover(JUNK),
    "APE": b"APETAGEX" + struct.pack("<IIII8x", 2000, len(JUNK), 1, 0xA0000000) + JUNK,
    "zeros": bytes(300_000),
    "ones": b"\xff" * 100_000,
    "anything": JUNK,
    "a little": JUNK[:90],
}


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("header", ["1", "0"])
def test_whatever_follows_an_mp3_is_passed_over(tail, header, tmp_path, caplog, capfd):
    path = mux(tmp_path / "a.mp3", "mp3", "mp3", SOUND, options={"write_xing": header})
    plain, _ = read_audio(path)
    assert header == "0" or plain.shape == SOUND.shape
    path.write_bytes(path.read_bytes() + TAILS[tail])
    np.testing.assert_allclose(read_audio(path)[0], plain, atol=1e-5)
    assert (caplog.text, capfd.readouterr().err) == ("", "")


@pytest.mark.parametrize("suffix", ["flac", "ogg", "wav", "aiff"])
def test_a_tag_after_the_audio_is_passed_over_in_other_formats_than_mp3(suffix, tmp_path, caplog):
    soundfile.write(path := tmp_path / f"a.{suffix}", SOUND.T, RATE)
    plain, _ = read_audio(path)
    path.write_bytes(path.read_bytes() + TAILS["ID3v2"])
    np.testing.assert_allclose(read_audio(path)[0], plain, atol=1e-5)
    assert not caplog.text


@pytest.mark.parametrize(("codec", "rate"), [("mp3", RATE), ("mp3", 16_000), ("mp2", RATE)])
def test_mpeg_audio_inside_a_wav(codec, rate, tmp_path, caplog):
    audio, read_rate = read_audio(path := mux(tmp_path / "a.wav", "wav", codec, SOUND, rate=rate))
    assert (read_rate, caplog.text) == (rate, "")
    assert 0 <= place_of(SOUND, audio) < 1200
    assert 0 <= audio.shape[-1] - SOUND.shape[-1] < 3000
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="is truncated"):
        read_audio(path)


WRITERS = {
    **{
        kind: lambda path, kind=kind: soundfile.write(path, SOUND.T, RATE, format=kind)
        for kind in ("WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF", "FLAC", "MP3")
    },
    "ADPCM": lambda path: soundfile.write(path, SOUND.T, RATE, "IMA_ADPCM", format="WAV"),
    "M4A": lambda path: mux(path, "mp4", "aac", SOUND, options={"movflags": "faststart"}),
    "MOV": lambda path: mux(path, "mov", "pcm_s16le", SOUND, options={"movflags": "faststart"}),
    "MKV": lambda path: mux(path, "matroska", "aac", SOUND),
    "bare MP3": lambda path: mux(path, "mp3", "mp3", SOUND, options={"write_xing": "0"}),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0.015, 0.04])
def test_a_file_that_lacks_its_last_moments_says_how_much(kind, share, tmp_path, caplog):
    WRITERS[kind](path := tmp_path / "cut")
    whole, _ = read_audio(path)
    path.write_bytes(path.read_bytes()[: round(path.stat().st_size * (1 - share)) | 1])
    audio, _ = read_audio(path)
    kept = audio.shape[-1] - 3000
    np.testing.assert_allclose(audio[:, :kept], whole[:, :kept], atol=1e-4)
    (number, unit), *others = re.findall(r"its last ([\d.]+) (m?s) are missing", caplog.text)
    said, missing = float(number) / (1000 if unit == "ms" else 1), (whole.shape[-1] - audio.shape[-1]) / RATE
    assert not others
    # Without a header, only the frame that was cut shows.
    assert said == pytest.approx(0.024 if kind == "bare MP3" else missing, abs=0.045)  # a block of ADPCM


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_a_damaged_ogg_says_how_much_it_lacks_if_its_last_page_shows(subtype, tmp_path, caplog):
    soundfile.write(path := tmp_path / "a.ogg", SOUND.T, RATE, subtype)
    content = path.read_bytes()
    path.write_bytes(content[:-20])
    missing = (SOUND.shape[-1] - read_audio(path)[0].shape[-1]) / RATE
    assert f"its last {duration(missing)} are missing" in caplog.text
    path.write_bytes(content[: content.rfind(b"OggS")])
    assert read_audio(path)[0].size
    assert "has no end mark" in caplog.text


def test_a_wav_that_lacks_two_milliseconds_says_so(tmp_path, caplog):
    soundfile.write(path := tmp_path / "a.wav", SOUND.T, RATE)
    path.write_bytes(path.read_bytes()[: -4 * 96])
    assert read_audio(path)[0].shape[-1] == SOUND.shape[-1] - 96
    assert "its last 2 ms are missing" in caplog.text


def wave(size, bits=16):
    form = struct.pack("<HHIIHH", 1, 2, RATE, RATE * bits // 4, bits // 4, bits)
    sizes = [struct.pack("<I", stated % 2**32) for stated in (size + 36, size)]
    return b"RIFF" + sizes[0] + b"WAVE" + chunk(b"fmt ", form) + b"data" + sizes[1]


@pytest.mark.parametrize(
    ("size", "stated", "bits", "tail"),
    [
        (2**32 + 2_000_000, None, 16, b""),
        (2**33 + 1_000_000, None, 24, chunk(b"LIST", b"INFO" + chunk(b"INAM", b"a long night"))),
        (2**32, None, 16, b""),
        (2**32 + 2_000_000, 2**32 - 1, 16, b""),
        (2**32 + 2_000_000, 2**31 - 1, 16, b""),
    ],
)
def test_a_wav_over_4_gb_is_read_whole(size, stated, bits, tail, tmp_path):
    width, ending = bits // 4, np.random.default_rng(0).bytes(600)
    with (path := tmp_path / "long.wav").open("wb") as file:  # with a hole, which takes no room
        file.write(wave(stated or size, bits))
        file.seek(44 + size - len(ending))
        file.write(ending + tail)
    (short := tmp_path / "short.wav").write_bytes(wave(len(ending), bits) + ending)
    with open_audio(path) as sound:
        sound.skip((size - len(ending)) // width)
        np.testing.assert_array_equal(sound.read(10_000), read_audio(short)[0])
        assert not sound.remarks


def test_audio_beyond_a_stale_header_is_read_too(tmp_path, caplog):
    (path := tmp_path / "a.wav").write_bytes(wave(4 * RATE) + (SOUND.T * 2**15).astype("<i2").tobytes())
    np.testing.assert_allclose(read_audio(path)[0], SOUND, atol=1e-4)
    assert "2.00 s more than its header lists" in caplog.text


def test_a_second_wav_after_the_first_is_named(tmp_path, caplog):
    soundfile.write(path := tmp_path / "a.wav", SOUND.T, RATE)
    path.write_bytes(2 * path.read_bytes())
    assert read_audio(path)[0].shape == SOUND.shape
    assert "ends with another sound file" in caplog.text


@pytest.mark.parametrize("name", ["a.raw", "a.au", "a.vox", "a.mp3", "-"])
def test_a_files_name_never_decides_how_it_is_read(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    soundfile.write(path := tmp_path / name, SOUND.T, RATE, "FLOAT", format="WAV")
    np.testing.assert_array_equal(read_audio(path.relative_to(tmp_path))[0], SOUND)
    path.write_text("Dear diary\n" * 500)
    with pytest.raises(InputError, match="is not audio"):
        read_audio(path)
    assert not capfd.readouterr().err


def test_opus_whose_pages_are_a_few_milliseconds_off_is_read_whole(tmp_path):
    coarse = mux(tmp_path / "a.mka", "matroska", "libopus", sound := noise(4))
    with av.open(str(coarse)) as source, av.open(str(tmp_path / "a.opus"), "w") as file:
        stream = file.add_stream_from_template(source.streams[0])
        for number, packet in enumerate(packet for packet in source.demux() if packet.size):
            packet.pts = packet.dts = packet.pts + 3 * (number > 70)
            packet.stream = stream
            file.mux(packet)
    audio = read_audio(tmp_path / "a.opus")[0]
    assert abs(audio.shape[-1] - sound.shape[-1]) < 1000
    assert place_of(sound[:, 3 * RATE :], audio) == 3 * RATE
