import io
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from helpers import band, pan, run
from matplotlib.image import imsave
from media import RATE, mux, noise, place_of

from torchsep.io.encodings import ENCODINGS
from torchsep.io.reading import open_audio, read_audio
from torchsep.io.tags import Tags, read_tags
from torchsep.io.writing import Metadata, write_stems

SOUND = noise(1)
TAGS = {"title": "Tâke 录音", "artist": "Band"}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def remixed(path, levels="rest=-6", *words):
    assert run("separate", str(path), "method=hpss", "--remix", levels, *words) == 0
    (remix,) = Path("separated", Path(path).stem).glob("remix.*")
    return remix


def form_of(path):
    with av.open(str(path)) as file:
        return file.format.name, [stream.codec_context.codec.canonical_name for stream in file.streams]


def packets(path, **which):
    with av.open(str(path)) as file:
        return [(bytes(x), x.pts is not None and float(x.pts * x.time_base)) for x in file.demux(**which) if x.size]


def seconds_after_the_picture(path, piece, track=1):
    """From the first stored frame to this piece of sound, by the timestamps as FFmpeg decodes them."""
    with av.open(str(path)) as file:
        frames = list(file.decode(audio=track - 1))
    left = [x.to_ndarray()[:1] if x.format.is_planar else x.to_ndarray()[:, ::2] for x in frames]
    heard = frames[0].time + place_of(piece, np.concatenate(left, -1, dtype=float)) / RATE
    return heard - packets(path, video=0)[0][1]


def assert_is_half(remix, original, slack=0):
    (new, rate), (old, old_rate) = read_audio(remix), read_audio(original)
    assert (rate, len(new)) == (old_rate, len(old))
    late = place_of(old[:, rate // 2 : 3 * rate // 4], new) - rate // 2
    assert abs(late) <= slack * rate
    new, old = new[:, rate // 4 + late : 3 * rate // 4 + late], old[:, rate // 4 : 3 * rate // 4]
    assert (new * old).sum() / (old * old).sum() == pytest.approx(0.5, abs=0.03)


def test_the_remix_is_the_stems_at_their_levels_and_goes_when_it_is_no_longer_asked_for():
    soundfile.write("a.wav", SOUND.T, RATE, "FLOAT")
    remix = remixed("a.wav", "Harmonic = +3 dB, rest=-12")
    harmonic, percussive = (read_audio(remix.with_name(f"{name}.wav"))[0] for name in ("harmonic", "percussive"))
    np.testing.assert_allclose(read_audio(remix)[0], 10**0.15 * harmonic + 10**-0.6 * percussive, atol=1e-6)
    np.testing.assert_allclose(read_audio(remixed("a.wav", "harmonic=off", "--only", "harmonic"))[0], percussive)
    assert run("separate", "a.wav", "method=hpss", "--skip-finished") == 0
    assert not remix.exists()


@pytest.mark.parametrize(
    ("name", "container", "codec"),
    [
        ("a.wav", "wav", "pcm_s16le"),
        ("a.wav", "wav", "pcm_mulaw"),
        ("a.aif", "aiff", "pcm_s24be"),
        ("a.flac", "flac", "flac"),
        ("a.MP3", "mp3", "mp3"),
        ("a.m4a", "ipod", "aac"),
        ("a.m4a", "ipod", "alac"),
        ("a.opus", "ogg", "libopus"),
        ("a.wv", "wv", "wavpack"),
    ],
)
def test_a_sound_file_keeps_its_format_tags_and_length(name, container, codec):
    tags = {"title": "Take"} if container in ("wav", "aiff") else TAGS
    remix = remixed(original := mux(Path(name), container, codec, SOUND, tags=tags))
    assert (remix.suffix, form_of(remix)) == (original.suffix, form_of(original))
    assert read_tags(remix).text.items() >= tags.items()
    assert read_audio(remix)[0].shape == read_audio(original)[0].shape
    assert_is_half(remix, original)


def test_vorbis_stays_vorbis_and_a_format_that_cannot_be_written_becomes_flac(capsys):
    soundfile.write("a.ogg", SOUND.T, RATE)
    remix = remixed("a.ogg")
    assert form_of(remix) == ("ogg", ["vorbis"])
    assert_is_half(remix, Path("a.ogg"))
    soundfile.write("b.sph", SOUND.T, RATE, format="NIST")
    assert_is_half(remixed("b.sph"), Path("b.sph"))
    assert "remix.flac  the stems at their new levels; it is FLAC" in capsys.readouterr().out


def test_surround_keeps_its_speakers_and_a_cover_stays():
    remix = remixed(film := mux(Path("a.mka"), "matroska", "ac3", noise(1, 6), layout="5.1(side)"))
    with open_audio(remix) as sound:
        assert sound.speakers == ("FL", "FR", "FC", "LFE", "SL", "SR")
    assert np.corrcoef(read_audio(remix)[0][2, :RATE], read_audio(film)[0][2, :RATE])[0, 1] > 0.9
    imsave(picture := io.BytesIO(), np.eye(8), format="png")
    write_stems(
        [Path("b.flac")], [SOUND[None]], RATE, SOUND.shape, ENCODINGS["flac"], Metadata(Tags({}, picture.getvalue()))
    )
    assert read_tags(remixed("b.flac")).cover == picture.getvalue()


@pytest.mark.parametrize(
    ("container", "codec"), [("wav", "pcm_f32le"), ("wav", "pcm_s16le"), ("mp3", "mp3"), ("mp4", "aac")]
)
def test_it_never_clips(container, codec, capsys):
    remix = remixed(mux(Path(f"a.{container}"), container, codec, np.sign(SOUND) * 0.7), "rest=20")
    assert 0.7 < abs(read_audio(remix)[0]).max() <= 1
    assert "or it would clip" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "container", "codec"),
    [
        ("a.mp4", "mp4", "aac"),
        ("a.mov", "mov", "pcm_s16le"),
        ("a.mkv", "matroska", "libopus"),
        ("a.ts", "mpegts", "mp2"),
        ("a.avi", "avi", "mp3"),
    ],
)
def test_a_video_keeps_its_picture_and_other_tracks_and_stays_in_sync(name, container, codec):
    start = 0 if container == "avi" else 0.2
    film = mux(Path(name), container, codec, noise(1, seed=1), [(start, SOUND)], picture=(0, 1.2))
    remix = remixed(film, "rest=-6", "--track", "2")
    assert (remix.suffix, form_of(remix)) == (film.suffix, form_of(film))
    for which in ({"video": 0}, {"audio": 0}):
        assert [data for data, _ in packets(remix, **which)] == [data for data, _ in packets(film, **which)]
    assert seconds_after_the_picture(remix, SOUND, 2) == pytest.approx(
        seconds_after_the_picture(film, SOUND, 2), abs=0.002
    )


def test_subtitles_chapters_and_fonts_are_copied():
    Path("a.srt").write_text("1\n00:00:00,200 --> 00:00:00,800\nHello\n")
    plain = mux(Path("plain.mkv"), "matroska", "flac", SOUND, picture=(0, 1))
    with av.open(str(plain)) as source, av.open("a.srt") as words, av.open("a.mkv", "w") as file:
        copies = {old: file.add_stream_from_template(old) for old in (*source.streams, *words.streams)}
        copies[source.streams.audio[0]].metadata["language"] = "fin"
        file.add_attachment("a.ttf", "font/ttf", b"glyphs")
        file.set_chapters([{"id": 1, "start": 0, "end": 9, "time_base": Fraction(1, 10), "metadata": {"title": "One"}}])
        for packet in (x for x in (*source.demux(), *words.demux()) if x.size):
            packet.stream = copies[packet.stream]
            file.mux(packet)
    remix = remixed("a.mkv")
    assert packets(remix, subtitles=0) == [(b"Hello", 0.2)]
    with av.open(str(remix)) as file:
        assert (file.streams.audio[0].language, file.streams.attachments[0].data) == ("fin", b"glyphs")
        assert [chapter["metadata"] for chapter in file.chapters()] == [{"title": "One"}]


@pytest.mark.parametrize(("container", "codec"), [("matroska", "flac"), ("mp4", "aac"), ("avi", "pcm_s16le")])
def test_a_part_of_a_video_starts_at_a_keyframe_and_is_in_sync(container, codec):
    film = mux(Path("a.video"), container, codec, sound := noise(3), picture=(0, 3))
    remix = remixed(film, "rest=0", "--start", "1.2", "--duration", "1")
    frames, kept = packets(film, video=0), packets(remix, video=0)
    assert 25 <= len(kept) < 40
    first = frames.index(next(frame for frame in frames[20:] if frame[0] == kept[0][0]))
    assert [data for data, _ in kept] == [data for data, _ in frames[first : first + len(kept)]]
    assert frames[first][1] + seconds_after_the_picture(remix, sound[:, 3 * RATE // 2 : 2 * RATE]) == pytest.approx(
        1.5, abs=0.002
    )


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ("harmonic", "cannot read 'harmonic'"),
        ("harmonic=loud,rest=0", "cannot read"),
        ("", "cannot read"),
        ("harmonic=0,Harmonic=3", "two levels"),
        ("harmonic=90", "the most is 60"),
        ("harmonik=0", "did you mean 'harmonic'"),
    ],
)
def test_wrong_levels_are_wrong_usage(levels, message, capsys):
    soundfile.write("a.wav", SOUND.T, RATE)
    assert run("separate", "a.wav", "method=hpss", "--remix", levels) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("separated/*"))


@pytest.mark.parametrize(
    ("words", "method"), [("--remix background=-12", "speech"), ("--only vocals", "voice"), ("--remix rest=-3", "lgm")]
)
def test_the_stems_that_are_named_outrank_what_is_heard(words, method, capsys):
    soundfile.write("a.wav", band(pan(15, 75)).sum(0).T, 8000)
    assert run("separate", "a.wav", *words.split()) == 0
    assert f"by method {method} " in capsys.readouterr().out
