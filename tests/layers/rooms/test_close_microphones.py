"""`close-mics`, in Python and on the command line."""

import numpy as np
import pytest
import soundfile
from helpers import RATE, at_the_tests_rate, meeting, plan_of, podcast, run, sdr

import torchsep
from torchsep.experiments import meetings
from torchsep.experiments.piece import play


def at_home(images):
    """Each source at its own microphone, (source, 1, sample)."""
    return np.stack([np.asarray(image[n : n + 1]) for n, image in enumerate(images)])


def gains(images, mixture, tracks):
    return sdr(at_home(images), tracks) - sdr(at_home(images), mixture[:, None])


@pytest.mark.parametrize("levels", [(1, 1), (1, 30), (30, 1)])
def test_stem_n_is_the_talker_at_microphone_n_whatever_the_gains(levels):
    images, mixture = (np.array(levels)[:, None] * x for x in podcast()[:2])
    result = torchsep.separate(mixture, RATE, "close-mics")
    np.testing.assert_allclose(result.images.sum(0), mixture, atol=1e-4)
    assert gains(images, mixture, at_home(result.images)).min() > 10


def test_every_player_of_a_band_gains():
    parts = np.stack(list(play(meetings.RATE, 1).values()))
    images, mixture, _ = at_the_tests_rate(meetings.close_up(parts / parts.std(-1, keepdims=True), 0.3, 1.3, 0.5, 1))
    assert gains(images, mixture, torchsep.separate(mixture, RATE, "close-mics", mono=True).images).min() > 3


def test_players_in_unison_come_back_no_worse():
    flutes = np.stack([play(meetings.RATE, seed)["flute"] for seed in (1, 2)])
    images, mixture, _ = at_the_tests_rate(meetings.close_up(flutes, 0.1, 1.2, 0.5, 3))
    assert gains(images, mixture, torchsep.separate(mixture, RATE, "close-mics", mono=True).images).min() > -0.1


def test_tracks_without_bleed_come_back_as_they_were():
    tracks = at_home(podcast()[0])
    assert sdr(tracks, torchsep.separate(tracks[:, 0], RATE, "close-mics", mono=True).images).min() > 60


def test_a_dead_microphone_keeps_its_place():
    images, mixture, _ = podcast()
    tracks = torchsep.separate(np.insert(mixture, 1, 0, 0), RATE, "close-mics", mono=True).images
    assert tracks[1].abs().max() < 1e-4 * tracks.abs().max()
    assert gains(images, mixture, tracks[[0, 2]]).min() > 10


@pytest.mark.parametrize(
    ("channels", "given", "message"),
    [([0], {}, "two or more"), ([0, 1, 1], {}, "copies channel"), ([0, 1], {"n_sources": 3}, "each of 2 channels")],
)
def test_what_has_no_microphone_for_each_source_is_refused(channels, given, message):
    with pytest.raises((torchsep.InputError, torchsep.ConfigError), match=message):
        torchsep.separate(podcast()[1][channels], RATE, "close-mics", **given)


def test_auto_points_to_close_mics_and_not_on_an_array():
    assert "method=close-mics" in plan_of(podcast()[1], RATE).guess.words
    assert "close-mics" not in plan_of(meeting()[1], RATE).guess.words


@pytest.mark.parametrize("flags", [[], ["--join"], ["--in-step"]])
def test_the_command_gives_each_file_back_as_a_mono_track_under_its_name(flags, tmp_path, capsys):
    images, mixture = (np.array([[1], [0.02]]) * x for x in podcast()[:2])
    soundfile.write(tmp_path / "host.wav", mixture[0], RATE, "FLOAT")
    soundfile.write(tmp_path / "guest.wav", np.c_[mixture[1], mixture[1]], RATE, "FLOAT")  # mono saved as stereo
    assert (
        run(
            "separate",
            f"{tmp_path}/host.wav",
            f"{tmp_path}/guest.wav",
            "method=close-mics",
            "-o",
            f"{tmp_path}/o",
            *flags,
        )
        == 0
    )
    assert "is in step, and was not moved" in capsys.readouterr().out
    tracks = np.stack([soundfile.read(tmp_path / f"o/host/{name}.wav")[0] for name in ("host", "guest")])
    assert gains(images, mixture, tracks[:, None]).min() > 10


def test_the_channels_of_one_file_are_numbered(tmp_path):
    soundfile.write(tmp_path / "show.wav", podcast()[1].T, RATE, "FLOAT")
    assert run("separate", f"{tmp_path}/show.wav", "method=close-mics", "-o", f"{tmp_path}/o") == 0
    found = {path.name: soundfile.info(path).channels for path in (tmp_path / "o/show").glob("*.wav")}
    assert found == {"show_1.wav": 1, "show_2.wav": 1}


def test_what_only_one_recorder_heard_stays_in_its_track(tmp_path):
    first, second = podcast()[1]
    soundfile.write(tmp_path / "a.wav", first, RATE, "FLOAT")
    soundfile.write(tmp_path / "b.wav", second[2 * RATE :], RATE, "FLOAT")
    assert run("separate", f"{tmp_path}/a.wav", f"{tmp_path}/b.wav", "method=close-mics", "-o", f"{tmp_path}/o") == 0
    np.testing.assert_allclose(soundfile.read(tmp_path / "o/a/a.wav")[0][:RATE], first[:RATE], atol=1e-6)
