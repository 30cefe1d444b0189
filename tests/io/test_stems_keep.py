"""Stems keep their input's loudspeakers, tags, cover and time reference."""

import io
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from helpers import run
from matplotlib.image import imsave
from media import RATE, chunk, id3_with_cover, mux, noise, place_of

from torchsep.io.encodings import ENCODINGS
from torchsep.io.reading import open_audio, read_audio
from torchsep.io.writing import Metadata, write_stems

SIX = ("FL", "FR", "FC", "LFE", "BL", "BR")
TAGS = {"title": "Tâke 录音", "artist": "Band", "album": "Live", "date": "1999", "track": "3", "composer": "Anon"}
imsave(_file := io.BytesIO(), np.random.default_rng(0).random((40, 40)), format="png")
COVER = _file.getvalue()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tones(channels):
    """Low enough for the LFE channel."""
    return 0.2 * np.sin(2 * np.pi * np.outer(30 + 10 * np.arange(channels), np.arange(RATE) / RATE))


def pitches(audio):
    return abs(np.fft.rfft(audio, RATE)).argmax(-1).tolist()


@pytest.mark.parametrize(
    ("container", "codec"),
    [
        *(("ogg", codec) for codec in ("libopus", "flac")),
        *(("matroska", codec) for codec in ("ac3", "flac", "libopus")),
        *(("mp4", codec) for codec in ("aac", "alac")),
        *((container, "pcm_s16le") for container in ("wav", "w64", "mov", "caf")),
        ("aiff", "pcm_s16be"),
        ("flac", "flac"),
    ],
)
def test_surround_comes_in_wavs_order(container, codec):
    with open_audio(mux(Path("a"), container, codec, tones(6), layout="5.1")) as sound:
        assert pitches(sound.read(2 * RATE)) == pitches(tones(6))
        assert sound.speakers in (SIX, (*SIX[:4], "SL", "SR"))


def test_vorbis_has_an_order_of_its_own():
    soundfile.write("a.ogg", tones(6)[[0, 2, 1, 4, 5, 3]].T, RATE)
    assert pitches(read_audio(Path("a.ogg"))[0]) == pitches(tones(6))


def test_a_caf_may_state_its_order_of_channels():
    path = mux(Path("a"), "caf", "pcm_s16le", tones(6)[[2, 0, 1, 4, 5, 3]], layout="5.1")
    data = bytearray(path.read_bytes())
    start = data.index(b"chan") + 12
    data[start : start + 8] = struct.pack(">II", 124 << 16 | 6, 0)  # MPEG_5_1_D: C L R Ls Rs LFE
    path.write_bytes(data)
    assert pitches(read_audio(path)[0]) == pitches(tones(6))


@pytest.mark.parametrize("form", ["float", "wav24", "flac"])
@pytest.mark.parametrize("layout", ["5.1(side)", "3.1"])
def test_stems_have_the_layout_and_positions_name_loudspeakers(form, layout, capsys):
    gains = np.array([[0, 0.8], [0, 0.6], [1, 0], [0, 0], [0, 0], [0, 0]])[: av.AudioLayout(layout).nb_channels]
    sources = noise(1) * (np.arange(RATE) // 6000 % 2 == np.arange(2)[:, None])
    mux(Path("film.mka"), "matroska", "flac", gains @ sources, layout=layout)
    np.save("gains.npy", gains)
    assert run("separate", "film.mka", "--mixing", "gains.npy", "method=duet", "--format", form) == 0
    first, second = capsys.readouterr().out.splitlines()[-2:]
    assert (first.split("  ")[-1], second.split("  ")[-1]) == ("centre", "front left 64%, front right 36%")
    with av.open(first.split()[0]) as file:
        assert file.streams.audio[0].layout.name == layout


def test_microphones_get_no_layout():
    for name in ("flac", "wav16"):
        write_stems([Path(name)], [tones(6)[None]], RATE, (6, RATE), ENCODINGS[name], Metadata())
    with open_audio(Path("wav16")) as sound:
        assert sound.speakers is None
    assert b"WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x0000" in Path("flac").read_bytes()


def stem_of(name, *words):
    assert run("separate", name, "method=hpss", "-o", "out", *words) == 0
    return next(Path("out").glob("*/harmonic.*"))


def tags_of(path):
    with av.open(str(path)) as file:
        covers = [bytes(next(file.demux(stream))) for stream in file.streams.video]
        return {key.lower(): value for key, value in file.metadata.items()}, covers


@pytest.mark.parametrize(
    ("container", "codec", "form"),
    [("flac", "flac", "mp3"), ("mp3", "mp3", "flac"), ("ipod", "aac", "flac"), ("ogg", "libopus", "mp3")],
)
def test_tags_are_kept_but_not_those_of_the_files_loudness(container, codec, form):
    mux(Path("a"), container, codec, noise(0.5), tags=TAGS | {"REPLAYGAIN_TRACK_GAIN": "-9 dB"})
    tags, _ = tags_of(stem_of("a", "--format", form))
    assert tags.items() >= TAGS.items()
    assert "replaygain_track_gain" not in tags
    tags, _ = tags_of(stem_of("a"))
    assert tags.items() >= {key: value for key, value in TAGS.items() if key != "composer"}.items()


@pytest.mark.parametrize("form", ["float", "flac", "mp3"])
def test_stems_keep_the_cover(form):
    path = mux(Path("a.mp3"), "mp3", "mp3", noise(0.5), options={"id3v2_version": "0"})
    path.write_bytes(id3_with_cover(COVER) + path.read_bytes())
    tags, covers = tags_of(stem_of("a.mp3", "--format", form))
    assert (tags["title"], covers) == ("Take", [COVER])


@pytest.mark.parametrize("form", ["float", "wav16", "flac", "mp3"])
@pytest.mark.parametrize("start", [0, 0.25])
def test_stems_keep_the_time_reference(form, start):
    bext = b"Scene 4".ljust(338, b"\0") + struct.pack("<QH", 5 * 10**9, 1).ljust(264, b"\0")
    soundfile.write("a.wav", noise(1).T, RATE)
    body = (
        Path("a.wav").read_bytes()[8:] + chunk(b"bext", bext) + chunk(b"LIST", b"INFO" + chunk(b"INAM", b"caf\xe9\0"))
    )
    Path("a.wav").write_bytes(chunk(b"RIFF", body))
    tags, _ = tags_of(stem_of("a.wav", "--format", form, "--start", str(start)))
    assert (int(tags["time_reference"]), tags["title"]) == (5 * 10**9 + start * RATE, "café")
    assert tags["comment"] == "Scene 4"


@pytest.mark.parametrize(("rate", "written"), [(RATE, RATE), (16_000, 16_000), (88_200, 44_100)])
def test_mp3_stems_are_in_step_and_sum_to_the_input(rate, written, capsys):
    soundfile.write("a.wav", (sound := noise(1.01)).T, rate)
    stem = stem_of("a.wav", "--format", "mp3", "--report")
    stems = [read_audio(path) for path in stem.parent.glob("*.mp3")]
    total, sound = sum(audio for audio, _ in stems), sound[:, :: rate // written]
    assert ({layout for _, layout in stems}, total.shape, place_of(sound, total)) == ({written}, sound.shape, 0)
    assert np.square(total - sound).sum() < 0.06 * np.square(sound).sum()
    assert ("the stems are at 44100 Hz" in capsys.readouterr().out) == (rate != written)


def test_mp3_refuses_surround_before_any_work(capsys):
    soundfile.write("a.wav", tones(6).T, RATE)
    assert run("separate", "a.wav", "--format", "mp3") == 1
    assert "MP3 holds at most 2 channels" in capsys.readouterr().err


def test_stems_keep_cue_markers_and_ixml_and_a_part_has_them_on_its_own_clock():
    def points(*samples):
        listed = b"".join(struct.pack("<II4sIII", key, at, b"data", 0, 0, at) for key, at in samples)
        return chunk(b"cue ", struct.pack("<I", len(samples)) + listed)

    def region(length):
        return chunk(b"labl", b"\2\0\0\0Take\0") + chunk(b"ltxt", struct.pack("<II4s8x", 2, length, b"rgn "))

    def ixml(count, tracks=b"<TRACK_LIST><TRACK_COUNT>2</TRACK_COUNT></TRACK_LIST>"):
        name = b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT"
        halves = b"<%s_HI>%d</%s_HI><%s_LO>%d</%s_LO>" % (name, count >> 32, name, name, count % 2**32, name)
        return chunk(b"iXML", b"<BWFXML><SCENE>12A</SCENE><SPEED>" + halves + b"</SPEED>" + tracks + b"</BWFXML>")

    def stem(*words):
        assert run("separate", "a.wav", "method=hpss", *words) == 0
        return Path("separated/a/harmonic.wav").read_bytes()

    soundfile.write("a.wav", noise(1).T, RATE)
    chunks = [points((1, 100), (2, 20_000), (3, 40_000)), chunk(b"LIST", b"adtl" + region(10_000)), ixml(2**32 - 1)]
    Path("a.wav").write_bytes(chunk(b"RIFF", Path("a.wav").read_bytes()[8:] + b"".join(chunks)))
    whole, part = stem("--format", "wav24"), stem("--start", "0.5")
    assert all(kept in whole for kept in chunks)
    assert all(kept in part for kept in (points((2, 0), (3, 16_000)), region(6000), ixml(2**32 + 23_999)))
    assert ixml(2**32 - 1, b"") in stem("--mono")


@pytest.mark.parametrize(("channels", "lfe", "named"), [(4, 1, "channel 1"), (6, 1, "channel 1"), (6, 0, "front left")])
def test_a_flacs_channels_are_named_as_loudspeakers_only_if_its_lfe_is_one(channels, lfe, named, capsys):
    sound = noise(1, channels)
    sound[3] = lfe * sound[3] + (1 - lfe) * tones(1)[0]
    soundfile.write("a.flac", sound.T, RATE)
    assert run("separate", "a.flac", "method=lgm", "--mixing", save_gains(np.eye(channels)[:, :2])) == 0
    assert f"source_1.wav  {named}\n" in capsys.readouterr().out


def save_gains(gains):
    np.save("gains.npy", gains)
    return "gains.npy"
