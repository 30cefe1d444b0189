"""What `auto` takes a recording for when it is given nothing."""

import io
import logging

import numpy as np
import pytest
import soundfile
from helpers import QUICK, RATE, band, pan, plan_of, produced, run, sdr, solo, song, talk

import torchsep
from torchsep.pipeline.recording import in_file

MONO = song(0, seconds=4, pause=0.3)


def choice(audio, rate=RATE, **given):
    plan = plan_of(audio, rate, **given)
    return plan.method.name, len(plan.names), plan.guess.words


def through_mp3(audio, rate):
    soundfile.write(file := io.BytesIO(), audio.T, rate, format="MP3")
    file.seek(0)
    return soundfile.read(file, always_2d=True)[0].T


@pytest.mark.parametrize("seed", range(3))
def test_a_produced_song_is_heard_as_one_unless_a_count_is_given(seed):
    method, _, heard = choice(produced(seed).sum(0))
    assert method == "voice"
    assert "produced song" in heard
    assert "--sources" in heard
    assert choice(produced(seed).sum(0), n_sources=3)[0] in ("panned", "room")
    assert choice(produced(seed).sum(0), mixing=pan(20, 45, 70))[0] == "panned"


def test_a_part_between_spaced_microphones_does_not_make_a_song_a_room():
    voice, music = produced(0)
    drums = 0.05 * solo("drums", 1)[: 8 * RATE]
    assert choice(voice + music + 0.5 * np.stack([drums, np.roll(drums, 5)]))[0] == "voice"


@pytest.mark.parametrize("degrees", [(15, 45, 75), (35, 45, 55), (10, 35, 55, 80)])
def test_a_clean_panned_mix_goes_by_position_even_from_an_mp3(degrees):
    audio = band(pan(*degrees), 6, 16_000).sum(0)
    for version in (audio, through_mp3(audio, 16_000)):
        method, _, heard = choice(version, 16_000)
        assert method == "panned"
        assert "cleanly panned" in heard
        assert "method=voice" in heard


@pytest.mark.parametrize("spacing", [0.2, 1.0])
def test_a_room_goes_by_position_though_a_talker_is_straight_ahead(spacing):
    method, sources, heard = choice(talk(spacing=spacing).sum(0))
    assert (method, sources) == ("room", 3)
    assert "heard a room" in heard


def disguises():
    noise = np.random.default_rng(0).standard_normal((2, MONO.shape[-1]))
    yield "dither", (1, 1), 3e-5 * noise
    yield "a dead channel", (1, 0), 0
    yield "a dead channel that hisses", (0, 1), 3e-4 * noise
    yield "a scaled copy", (1, -0.4), 0
    mixture = MONO.sum(0)
    coded = np.concatenate([through_mp3(mixture + 1e-3 * hiss, RATE) for hiss in noise])
    yield "a codec's noise", (1, 1), coded - mixture


@pytest.mark.parametrize(("gains", "noise"), [case[1:] for case in disguises()], ids=[case[0] for case in disguises()])
def test_stereo_that_is_mono_in_all_but_name_separates_as_mono_does(gains, noise):
    truth = MONO * np.array(gains)[:, None]
    result = torchsep.separate(truth.sum(0) + noise, RATE)
    assert result.method == "voice"
    live = [np.argmax(np.abs(gains))]
    mono = torchsep.separate((truth.sum(0) + noise)[live], RATE)
    assert sdr(truth, result.images)[0] > sdr(truth[:, live], mono.images)[0] - 1


def test_only_a_mixing_still_sends_such_stereo_by_position():
    audio = MONO.sum(0) * [[1], [0.4]]
    assert choice(audio, mixing=pan(10, 22, 70))[0] == "panned"
    with pytest.raises(torchsep.InputError, match=r"channel 2 copies channel 1 \(mono saved as stereo\)"):
        choice(audio, n_sources=3)


def test_one_position_is_never_returned_as_one_stem(caplog):
    alone = talk((30,))[0]
    assert torchsep.separate(alone, RATE).names == ["source_1", "noise"]
    assert len(torchsep.separate(alone, RATE, "duet", n_sources=1).names) == 1
    assert "a copy of the input" in caplog.text


def test_silence_is_named(caplog):
    result = torchsep.separate(np.zeros((2, RATE)), RATE)
    assert not result.images.any()
    assert "the audio is silent" in caplog.text


def test_a_second_of_a_song_is_separated():
    truth = produced(0)[..., 2 * RATE : 3 * RATE]
    result = torchsep.separate(truth.sum(0), RATE)
    assert result.names == ["voice", "music"]
    assert sdr(truth, result.images)[0] > sdr(truth, truth.sum(0) / 2)[0]


@pytest.mark.parametrize("name", ["test/speech/libri_m_307-127535-0000", "songs/mdb_Country1/voice"])
def test_speech_alone_and_an_unaccompanied_singer_stay_in_the_voice_and_it_says_so(name, data, caplog):
    audio, rate = soundfile.read(data / f"{name}.flac", frames=160_000)
    audio = np.fft.irfft(np.fft.rfft(audio) * (np.fft.rfftfreq(len(audio), 1 / rate) > 40))  # rumble is no voice
    assert torchsep.separate(audio, rate, "voice").images[1].var() < 0.03 * audio.var()
    assert "little or no music" in caplog.text
    assert torchsep.separate(audio, rate).images[1].var() < 0.03 * audio.var()


def test_rumble_stays_out_of_the_voice():
    rumble = 0.05 * np.sin(2 * np.pi * 25 * np.arange(MONO.shape[-1]) / RATE)
    voice = torchsep.separate(MONO.sum(0) + rumble, RATE, "voice").images[0, 0].numpy()
    assert abs(voice @ rumble) < 0.03 * (rumble @ rumble)


def test_a_whole_electronic_song_with_a_broad_centre_is_not_a_panned_mix(data):
    stems = [soundfile.read(path, dtype="float32")[0] for path in data.glob("multitracks/francium/*")]
    assert choice(sum(stems).T, 48_000)[0] == "voice"


def test_dry_guitars_that_seldom_sound_alone_are_a_panned_mix(data):
    names = "mdb_Rock_clean_guitar", "buried_in_sand_acoustic_guitar", "mdb_Punk_distorted_guitar"
    guitars = [soundfile.read(data / f"stems/poly/{name}.flac", 160_000)[0] for name in names]
    assert choice(pan(10, 45, 80) @ np.stack([guitar / guitar.std() for guitar in guitars]), 16_000)[:2] == (
        "panned",
        3,
    )


def test_the_command_says_what_it_heard(tmp_path, capsys, caplog):
    caplog.set_level(logging.INFO)
    soundfile.write(tmp_path / "band.wav", band(pan(15, 45, 75), 3).sum(0).T, RATE)
    assert run("separate", str(tmp_path / "band.wav"), "-o", str(tmp_path), *QUICK) == 0
    assert "heard cleanly panned sources" in capsys.readouterr().out
    assert "heard cleanly panned sources" in caplog.text


def test_the_bare_command_writes_a_voice_for_an_mp3_of_each_produced_song(data, tmp_path, capsys):
    songs = {}
    for folder in sorted(data.glob("produced/*")):
        songs[folder.name] = (
            np.stack([soundfile.read(folder / f"{x}.flac", 7 * 44_100)[0].T for x in ("voice", "music")]) / 2
        )
        soundfile.write(tmp_path / f"{folder.name}.mp3", songs[folder.name].sum(0).T, 44_100)
    assert songs
    assert run("separate", str(tmp_path), "-o", str(tmp_path / "out")) == 0
    assert capsys.readouterr().out.count("heard a produced song") == len(songs)
    for name, truth in songs.items():
        stems = np.stack([soundfile.read(tmp_path / "out" / name / f"{x}.wav")[0].T for x in ("voice", "music")])
        assert stems.shape[-2:] == in_file(tmp_path / f"{name}.mp3").shape
        assert sdr(truth, stems)[0] > sdr(truth, truth.sum(0) / 2)[0] + 2
