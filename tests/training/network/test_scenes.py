"""From files to the scenes that the network learns from."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, produced, sdr, write_band, write_speech_and_noise

from torchsep.training.corpus import Clip, measure_all
from torchsep.training.network import songs, speech
from torchsep.training.network.excerpts import Excerpts, Place
from torchsep.training.network.studio import Studio
from torchsep.training.network.tracks import find_songs, find_speech
from torchsep.training.processes import Processes
from torchsep.training.store import Store

TWO, FOUR = ("voice", "music"), ("voice", "drums", "bass", "other")


def clips(names):
    return [Clip(Path(f"{name}.wav"), RATE, RATE, 1.0) for name in names]


def studio_of(folder, find, stems, seconds=4):
    takes = find(measure_all(sorted(folder.rglob("*.wav")), Processes(torch.device("cpu"))), stems)
    return Studio(Excerpts(takes, Store(1e9), lambda: None), RATE, seconds, np.random.default_rng(0), torch.empty(0))


@pytest.mark.parametrize(
    ("stems", "sorted_names", "ignored"),
    [
        (TWO, ["vocals", "bass drums other"], "mixture accompaniment"),
        (TWO, ["backing lead", "drums other"], ""),
        (TWO, ["01_Lead_Vox 02-BGVOX voice", "backing lead"], "Mix"),
        (TWO, ["vocals", "no_vocals"], ""),
        (TWO, ["lead", "backing"], ""),
        (FOUR, ["vocals", "01_Kick Overheads", "Bass_DI", "guitar violin"], "mixture"),
        (("kick", "drums", "rest"), ["Kick_In", "snare", "vocals"], ""),
    ],
)
def test_a_tracks_name_says_which_stem_it_is(stems, sorted_names, ignored):
    (song,) = find_songs(clips(" ".join([*sorted_names, ignored]).split()), stems)
    found = [" ".join(track.clip.path.stem for track in song if track.stems == (n,)) for n in range(len(stems))]
    assert found == sorted_names


def test_a_track_of_several_stems_stands_for_their_sum():
    names = [*(f"a/{stem}" for stem in FOUR), "b/vocals", "b/accompaniment", "c/other+bass"]
    assert [[track.stems for track in song] for song in find_songs(clips(names), FOUR)[1:]] == [
        [(0,), (1, 2, 3)],
        [(2, 3)],
    ]


def test_the_nearest_folder_says_whether_a_file_is_speech_or_noise():
    names = ["noise/speech/a", "speech/noise/street/b", "clean_trainset/c", "speech/noisy/d", "other/e", "noise_7"]
    found = {track.clip.path.stem: track.stems for (track,) in find_speech(clips(names), ("voice", "background"))}
    assert found == {"a": (0,), "b": (1,), "c": (0,), "noise_7": (1,)}


def test_excerpts_are_the_tracks_without_seams_and_start_again_at_the_end(tmp_path):
    wave = np.sin(np.arange(23 * 22_050) * 0.05)
    soundfile.write(tmp_path / "vocals.wav", wave, 22_050, "FLOAT")
    soundfile.write(tmp_path / "other.wav", np.stack([wave, -wave], 1)[:30_000] / 2, 22_050, "FLOAT")
    excerpts = studio_of(tmp_path, find_songs, TWO).excerpts
    short, voice = excerpts.takes[0]
    found = excerpts.read(voice, Place(0, 6.5), 400_000)[0].float()
    np.testing.assert_allclose(found, np.roll(wave, -143_325)[:400_000] * 2**0.5, atol=0.01)
    assert not excerpts.read(short, Place(0, 2), 1000).any()


def test_remixes_vary_and_their_stems_make_up_their_mixture(tmp_path):
    for seed in (1, 2):
        write_band(tmp_path / str(seed), seed)
    studio = studio_of(tmp_path, find_songs, FOUR)
    mixtures, stems = (torch.stack(x) for x in zip(*(songs.remix(studio, 4)[:2] for _ in range(40)), strict=True))
    assert 0 < (~stems[:, 0].flatten(1).any(1)).sum() < 15
    assert 0 < (mixtures[:, 0] == mixtures[:, 1]).all(1).sum() < 20
    assert sdr(mixtures.numpy() + 1e-9, stems.sum(1)).min() > 10  # some went through MP3


def test_noisy_speech_ranges_from_clean_to_drowned(tmp_path):
    write_speech_and_noise(tmp_path)
    studio = studio_of(tmp_path, find_speech, ("voice", "background"))
    mixtures, stems = (
        torch.stack(x) for x in zip(*(speech.noisy_speech(studio, 2)[:2] for _ in range(60)), strict=True)
    )
    torch.testing.assert_close(stems.sum(1), mixtures)
    voice, noise = stems.square().mean((-2, -1)).unbind(1)
    assert (voice > 300 * noise).any()
    assert (voice < noise).any()


@pytest.mark.parametrize("make", speech.NOISES)
def test_every_kind_of_noise_sounds_for_the_length_of_the_scene(make, tmp_path):
    write_speech_and_noise(tmp_path)
    studio = studio_of(tmp_path, find_speech, ("voice", "background"))
    noises = torch.stack([make(studio) for _ in range(10)])
    assert noises.shape == (10, 1, studio.bins)
    assert (noises.abs().sum(-1).log().isfinite()).all()


def test_the_codec_keeps_time():
    voice = produced(0, 3, 16_000)[0]
    coded = Studio(None, 16_000, 3, None, torch.empty(0)).through_mp3(torch.tensor(voice))
    assert 10 < sdr(voice, coded) < 60
