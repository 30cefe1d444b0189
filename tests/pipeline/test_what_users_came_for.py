"""`auto` on real recordings with common faults, what the user asks for, and whether its advice helps."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from helpers import plan_of, run, sdr
from scipy.signal import fftconvolve, resample_poly

import torchsep
from torchsep.models.listening.classifier import CLASSES
from torchsep.pipeline import listening

RATE, SAMPLES = 16_000, 96_000


def read(path):
    """(channel, sample) at RATE and at one level."""
    audio, rate = soundfile.read(path, always_2d=True)
    audio = resample_poly(audio[: 7 * rate].T, RATE, rate, axis=-1)[:, :SAMPLES]
    return 0.05 * audio / audio.std()


@pytest.fixture
def sounds(data):
    song = sorted(data.glob("produced/*"))[0]
    return SimpleNamespace(
        song=np.stack([read(song / f"{name}.flac") for name in ("voice", "music")]),
        talker=read(data / "test/speech/libri_m_307-127535-0000.flac"),
        another=read(data / "test/speech/libri_f_226-122538-0000.flac"),
        street=read(data / "test/noise/busy-street.flac"),
        responses=[soundfile.read(path)[0].T for path in sorted(data.glob("arrays/head/*.flac"))[:2]],
    )


def late(parts, samples):
    return np.stack([parts[:, 0], np.roll(parts[:, 1], samples, -1)], 1)


def played(parts, responses):
    return sum(fftconvolve(parts[:, n : n + 1], x[None], axes=-1)[..., :SAMPLES] for n, x in enumerate(responses))


FAULTS = {
    "a sample late": lambda x: late(x.song, 1),
    "12 ms early": lambda x: late(x.song, -192),
    "inverted": lambda x: x.song * [[1], [-1]],
    "voice to one side": lambda x: np.stack([x.song[0].mean(0) * [[1.4], [0.1]], x.song[1]]),
    "twin track": lambda x: x.song.mean(1, keepdims=True) * [[[0], [1]], [[1], [0]]],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_the_channels_costs_a_song_next_to_nothing(fault, sounds):
    truth = FAULTS[fault](sounds)
    result = torchsep.separate(truth.sum(0), RATE)
    assert result.names == ["voice", "music"]
    as_released = sdr(sounds.song, torchsep.separate(sounds.song.sum(0), RATE).images)[0]
    assert sdr(truth, result.images)[0] > as_released + (3 if fault == "twin track" else -1)


def test_a_song_from_loudspeakers_is_a_song(sounds):
    assert plan_of(played(sounds.song, sounds.responses).sum(0), RATE).method.name == "voice"


def test_a_spoken_introduction_does_not_decide(sounds):
    audio = np.concatenate([np.tile(sounds.talker, (2, 2)), np.tile(sounds.song.sum(0), 6)], -1)
    assert plan_of(audio, RATE).method.name == "voice"


@pytest.mark.parametrize("channels", [1, 2])
def test_talk_in_noise_is_speech_and_talk_over_music_is_not(channels, sounds):
    noise = np.concatenate([np.roll(sounds.street, n * RATE, -1) for n in range(channels)])
    result = torchsep.separate(sounds.talker + 0.5 * noise, RATE)
    assert (result.method, result.names) == ("speech", ["voice", "background"])
    assert tuple(result.heard) == CLASSES
    assert sum(result.heard.values()) == pytest.approx(1)
    assert max(result.heard, key=result.heard.get) == "talk"
    assert plan_of(sounds.talker + 0.5 * sounds.song[1, :channels], RATE).names == ["voice", "music"]


def test_talk_keeps_its_voice_its_labels_and_only_music(sounds, tmp_path):
    soundfile.write(path := tmp_path / "talk.wav", (sounds.talker + 0.5 * sounds.street).T, RATE)

    def files(name, *words):
        assert run("separate", str(path), "-o", str(tmp_path / name), *words) == 0
        return {file.name for file in (tmp_path / name / "talk").iterdir()}

    assert files("bare") >= {"voice.wav", "background.wav", "labels.txt"}
    assert files("labelled", "--labels", str(tmp_path / "bare/talk/labels.txt")) >= {"voice.wav", "background.wav"}
    assert "music.wav" in files("music", "--only", "music")


def test_only_voice_outranks_what_was_heard(sounds):
    room = played(np.concatenate([sounds.talker, sounds.another])[None], sounds.responses)[0]
    assert plan_of(room, RATE).method.name == "room"
    assert plan_of(room, RATE, wanted=["voice"]).method.name == "speech"
    assert plan_of(sounds.song.sum(0), RATE, wanted=["vocals"]).method.name == "voice"


def test_overrides_outrank_what_was_heard(sounds):
    song = sounds.song.sum(0)
    assert plan_of(song, RATE, overrides=["leave.reduction_db=10"]).method.name == "speech"
    assert plan_of(song[:1], RATE, overrides=["leave.reduction_db=10"]).method.name == "speech"
    assert plan_of(sounds.talker, RATE, overrides=["melody.iterations=2"]).method.name == "voice"


def test_two_talkers_in_one_channel_are_not_told_to_give_the_count_again(sounds, caplog):
    torchsep.separate(sounds.talker + sounds.another, RATE, n_sources=2)
    assert "one channel has no positions" in caplog.text
    assert "--sources" not in caplog.text


def test_following_the_advice_for_talk_under_the_method_for_songs_helps(sounds, caplog):
    truth = np.stack([sounds.talker, 0.1 * sounds.street])
    before = torchsep.separate(truth.sum(0), RATE, "voice")
    after = torchsep.separate(truth.sum(0), RATE, re.search(r"method=(\w+)", caplog.text)[1])
    assert sdr(truth, after.images)[0] > sdr(truth, before.images)[0]


def test_in_doubt_it_does_least_harm_and_following_its_advice_helps(sounds, monkeypatch):
    chances = dict.fromkeys(CLASSES, 0.0) | {"song": 0.4, "talk": 0.6}
    monkeypatch.setattr("torchsep.pipeline.hearing.Hearing.probabilities", chances)
    truth = np.stack([sounds.talker, sounds.street])
    guess = plan_of(truth.sum(0), RATE).guess
    assert guess.method == "voice"
    assert "but it may be talk from one place (60%)" in guess.words
    scores = [
        sdr(truth, torchsep.separate(truth.sum(0), RATE, method).images)[0]
        for method in ("auto", re.search(r"method=(\w+)", guess.words)[1])
    ]
    assert scores[1] > scores[0] + 1


@pytest.mark.parametrize("kind", CLASSES)
def test_a_sure_class_is_taken_for_itself(kind):
    assert listening.least_harmful(dict.fromkeys(CLASSES, 0.0) | {kind: 1.0}) == kind


def test_a_late_channel_is_not_sent_to_join_and_join_still_gives_a_voice(sounds, tmp_path, caplog):
    soundfile.write(path := tmp_path / "song.wav", late(sounds.song, 192).sum(0).T, RATE)
    for index, words in enumerate([[], ["--join"]]):
        assert run("separate", str(path), "-o", str(tmp_path / str(index)), *words) == 0
        assert (tmp_path / str(index) / "song/voice.wav").exists()
    assert "--join" not in caplog.text


@pytest.mark.parametrize("elsewhere", [0, 0.3])
def test_dialogue_in_surround_comes_out_3_db_better_than_the_centre_channel(elsewhere, sounds):
    music, street = sounds.song[1], sounds.street[0]
    rumble = np.convolve(street, np.hanning(400) / 200, "same")
    rest = np.stack(
        [*music, 0.2 * music.sum(0) + 0.3 * street, rumble, *(0.5 * np.roll(music, 400, -1) + 0.3 * street)]
    )
    dialogue = sounds.talker * np.array([[elsewhere], [elsewhere], [1], [0], [0], [0]])
    truth, mixture = np.stack([dialogue, rest]), dialogue + rest
    untouched = mixture * np.eye(6)[:, 2:3]
    result = torchsep.separate(mixture, RATE)
    assert sdr(truth, result.images)[0] > sdr(truth, np.stack([untouched, mixture - untouched]))[0] + 3
