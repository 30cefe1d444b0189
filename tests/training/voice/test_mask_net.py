"""The cues, the network that joins them, and training it."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, produced, run, sdr
from scipy.signal import resample_poly

import torchsep
from torchsep import ConfigError, InputError
from torchsep.layers.voice.mask_net import find_voice
from torchsep.models.trained import load_default
from torchsep.models.voice import cues
from torchsep.pretrained import model_file
from torchsep.training import muon
from torchsep.training.corpus import Clip, measure_all
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.voice import effects
from torchsep.training.voice import mask_net as training
from torchsep.training.voice.multitracks import Excerpts, find_multitracks
from torchsep.training.voice.remix import remix

SONG = torch.tensor(produced(0, 3, 16_000))
TINY = ["model.width=1", "model.iterations=2", "model.remixes=2", "model.crops=1", "model.batch=2"]


@pytest.fixture(scope="module")
def musdb(tmp_path_factory):
    """Laid out as MUSDB18-HQ is."""
    root = tmp_path_factory.mktemp("musdb")
    for seed in (1, 2):
        (folder := root / "train" / f"Band - Song {seed}").mkdir(parents=True)
        voice, music = produced(seed, 10)
        stems = {"vocals": voice, "drums": music / 4, "bass": music / 4, "other": music / 2, "mixture": voice + music}
        for name, stem in stems.items():
            soundfile.write(folder / f"{name}.wav", stem.T, RATE, "FLOAT")
    return root


def weights_of(model):
    return model.parts[0].network(torch.empty(0)).state_dict()


def excerpts_of(folder):
    songs = find_multitracks(measure_all(sorted(folder.rglob("*.wav")), Processes(torch.device("cpu"))))
    return Excerpts(songs, Store(1e5), lambda: None)


def test_the_shipped_network_is_small():
    assert 0 < sum(weight.numel() for weight in weights_of(load_default(model_file("mask-net"))).values()) < 200_000


def test_cues_ignore_level_and_polarity_and_are_finite_in_silence():
    mixture = SONG.sum(0)
    batch = torch.stack([mixture, -100 * mixture, mixture * torch.tensor([[1], [-1]]), 0 * mixture])
    found = cues.find_cues(cues.MidSide.of(batch))
    assert found.shape[1] == len(cues.CUES)
    assert found.isfinite().all()
    torch.testing.assert_close(found[1:3], found[[0, 0]], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["melody", "repet-sim", "ft2d", "rpca", "hpss 256 ms", "hpss 512 ms", "width"])
def test_each_cue_leans_towards_the_voice(name):
    voice, music = torch.tensor(produced(0, 8, 16_000))
    found, moments = training.example((voice + music)[None], voice[None])
    heard, _, sung = cues.paired(moments[0, :, 0]).sum(-2)
    cue = found[0, cues.CUES.index(name)] * (-1 if name == "width" else 1)
    loud = heard > heard.mean() / 10
    assert cue[loud & (sung > 0.8 * heard)].mean() > cue[loud & (sung < 0.2 * heard)].mean() + 0.1


@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("samples", [1100, 20 * 16_000 + 1])
def test_open_masks_give_back_the_input_across_excerpts(channels, samples):
    waveform = torch.randn(channels, samples, generator=torch.Generator().manual_seed(0))
    found = find_voice(waveform, lambda planes: torch.ones(len(planes), 2, 2 * planes.shape[-2], 256), 0.15)
    torch.testing.assert_close(found, waveform - waveform.mean(-1, keepdim=True), rtol=0, atol=0.02)


def test_the_loss_is_the_error_of_the_masked_spectrum(monkeypatch):
    monkeypatch.setattr(training, "WHITENED_SHARE", 0)
    _, moments = training.example(SONG.sum(0)[None], SONG[:1])
    masks = torch.rand(moments[:, 0].shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    excerpt = cues.MidSide.of(SONG.sum(0))
    error = (cues.to_bins(masks[0]) * excerpt.spectrum - excerpt.analyse(SONG[0]))[..., :-1].abs().square().sum()
    expected = 10 * (error / excerpt.spectrum[..., :-1].abs().square().sum() + training.ERROR_FLOOR).log10()
    torch.testing.assert_close(training.loss(masks, moments)[0], expected)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_muon_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrix = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    core = left.T @ muon.orthogonalised(1e-4 * matrix) @ right.T
    torch.testing.assert_close(core, core.diag().diag())
    assert (core.diag() - 1).abs().max() < 0.35


@pytest.mark.parametrize(
    ("voices", "music", "ignored"),
    [
        ("vocals", "bass drums other", "mixture accompaniment"),
        ("backing lead", "drums other", ""),
        ("01_Lead_Vox 02-BGVOX voice", "backing lead", "Mix"),
        ("vocals", "no_vocals", ""),
        ("lead", "backing", ""),
    ],
)
def test_a_stems_name_says_what_it_is(voices, music, ignored):
    names = f"{voices} {music} {ignored}".split()
    (found,) = find_multitracks([Clip(Path(f"song/{name}.wav"), RATE, RATE, 1.0) for name in names])
    assert [" ".join(clip.path.stem for clip in side) for side in (found.voices, found.music)] == [voices, music]


def test_excerpts_are_the_stems_without_seams_and_start_again_at_the_end(tmp_path):
    wave = np.sin(np.arange(23 * 22_050) * 0.05)
    soundfile.write(tmp_path / "vocals.wav", wave, 22_050, "FLOAT")
    soundfile.write(tmp_path / "other.wav", np.stack([wave, -wave], 1)[:30_000] / 2, 22_050, "FLOAT")
    excerpts = excerpts_of(tmp_path)
    expected = np.roll(resample_poly(wave, 320, 441), -100_000) * 2**0.5
    found = excerpts.read(0, True, 100_000, 300_000)[0].numpy()
    np.testing.assert_allclose(found[:, :260_000], [expected[:260_000]] * 2, atol=0.01)
    np.testing.assert_allclose(found[0, 270_000:], expected[270_000:300_000], atol=0.01)
    assert not excerpts.read(0, False, 40_000, 1000).any()


def test_remixes_vary_and_their_voice_is_in_their_mixture(musdb):
    excerpts, rng = excerpts_of(musdb), np.random.default_rng(0)
    mixtures, voices = map(torch.stack, zip(*(remix(excerpts, rng, torch.empty(0)) for _ in range(40)), strict=True))
    sung, mono = voices.flatten(1).any(1), (mixtures[:, 0] == mixtures[:, 1]).all(1)
    assert mixtures.isfinite().all()
    assert 0 < (~sung).sum() < 15
    assert 0 < mono.sum() < 20
    gains = (mixtures * voices).sum((1, 2)) / voices.square().sum((1, 2))
    assert (gains[sung] - 1).abs().max() < 0.3


def test_the_codec_keeps_time():
    coded = effects.through_mp3(SONG[0])
    assert 10 < sdr(SONG[0].numpy(), coded) < 60


def test_a_network_trained_on_a_users_songs_beats_half_the_mixture(musdb, tmp_path):
    path, truth = tmp_path / "mine.safetensors", produced(3)
    settings = ["model.width=2", "model.iterations=1", "model.remixes=16", "model.crops=6", "model.learning_rate=0.03"]
    assert run("train", str(musdb), "-o", str(path), "model=mask-net", *settings) == 0
    mine, shipped = (torchsep.separate(truth.sum(0), RATE, "mask-net", models=x).images for x in ([path], None))
    assert sdr(truth, mine)[0] > sdr(truth, truth.sum(0) / 2)[0] + 1
    assert not torch.allclose(mine, shipped)
    assert torchsep.separate(truth.sum(0)[:, :RATE], RATE, models=[path]).method == "voice"


def test_an_interrupted_run_ends_with_the_same_network_and_leaves_the_global_seed(musdb, tmp_path, monkeypatch):
    state, learn, calls = torch.get_rng_state(), training.learn, []
    whole = torchsep.train(musdb, "mask-net", overrides=TINY)
    assert torch.equal(torch.get_rng_state(), state)

    def failing(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return learn(*arguments)

    monkeypatch.setattr(training, "learn", failing)
    with pytest.raises(KeyboardInterrupt):
        torchsep.train(musdb, "mask-net", overrides=TINY, checkpoint=tmp_path)
    resumed = torchsep.train(musdb, "mask-net", overrides=TINY, checkpoint=tmp_path)
    assert len(calls) == 3
    torch.testing.assert_close(weights_of(resumed), weights_of(whole))


def test_two_processes_learn_from_other_remixes_and_agree(musdb, tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, sys, torchsep\n"
        "torchsep.train(sys.argv[1], 'mask-net', overrides=sys.argv[2:]).save(os.environ['RANK'] + '.safetensors')"
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} script.py"
    environment = os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    command = [sys.executable, *launcher.split(), musdb, *TINY, "device=cpu"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    first, second = (weights_of(torchsep.load_model(tmp_path / f"{rank}.safetensors")) for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    # This is what the first would have learned without the second.
    alone = torchsep.train(musdb, "mask-net", overrides=[*TINY, "model.remixes=1", "model.batch=1"])
    assert not torch.allclose(first["inlet.weight"], weights_of(alone)["inlet.weight"], atol=1e-5)


@pytest.mark.parametrize(
    ("pattern", "override", "error", "message"),
    [
        ("vocals.wav", "seed=0", InputError, "no stem is music"),
        ("drums.wav", "seed=0", InputError, "no stem is a voice.*vocals.wav"),
        ("*.wav", "sample_rate=8000", ConfigError, "has a fixed sample rate"),
        ("*.wav", "stft.length_ms=32", ConfigError, "has a fixed sample rate and STFT"),
        ("*.wav", "model.states=8", ConfigError, "unknown model option"),
    ],
)
def test_mistakes_in_training_a_mask_network_are_named(musdb, pattern, override, error, message):
    with pytest.raises(error, match=message):
        torchsep.train(sorted(musdb.rglob(pattern)), "mask-net", overrides=[*TINY, override])
