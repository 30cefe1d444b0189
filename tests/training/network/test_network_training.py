"""The network's loss and optimiser, and training it."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import RATE, hum, run, sdr, talkers, write_band, write_speech_and_noise

import torchsep
from torchsep import ConfigError, InputError
from torchsep.models.network import masks
from torchsep.models.network.grid import Grid
from torchsep.models.network.unet import Design
from torchsep.models.spatial.mid_side import MidSide
from torchsep.training.network import loss, muon, trainer
from torchsep.training.network.studio import TrainingScene

TINY = [
    f"sample_rate={RATE}",
    "model.width=1",
    "model.iterations=2",
    "model.remixes=2",
    "model.crops=1",
    "model.batch=2",
]
BRIEF = [
    f"sample_rate={RATE}",
    "model.width=2",
    "model.depth=1",
    "model.iterations=1",
    "model.remixes=16",
    "model.crops=6",
]
BRIEF += ["model.learning_rate=0.03"]


@pytest.fixture(scope="module")
def musdb(tmp_path_factory):
    root = tmp_path_factory.mktemp("musdb")
    for seed in (1, 2):
        write_band(root / "train" / f"Band - Song {seed}", seed)
    return root


def weights_of(model):
    return model.parts[0].weights


@pytest.mark.parametrize("cues", [("level",), ("level", "stereo")])
@pytest.mark.parametrize("joined", [(), (1, 2)])
def test_the_loss_is_the_error_of_the_filtered_spectra(cues, joined):
    design, generator = Design(grid := Grid(64, RATE / 2), cues, 3, 1, 1, True), torch.Generator().manual_seed(0)
    stems = torch.randn(3, 2, RATE, dtype=torch.float64, generator=generator)
    stems[2] *= not joined
    batch = loss.Example(
        *(x[None] for x in loss.make_example(TrainingScene(stems.sum(0), stems, joined), design, RATE))
    )
    logits = torch.randn(len(design.terms), *batch.moments[:, 0].shape, dtype=torch.float64, generator=generator)
    found, turned = (
        masks.from_logits(dict(zip(design.terms, logits, strict=True))),
        MidSide.of(stems.sum(0), grid.stft(RATE)),
    )
    errors = torch.cat([masks.filtered(turned.spectrum[None], found, n, grid) for n in range(3)]) - turned.analyse(
        stems
    )
    errors = torch.stack([errors[0], errors[1] + errors[2]]) if joined else errors
    errors, whole = (x[..., : grid.bins].abs().square().sum((-3, -2, -1)) for x in (errors, turned.spectrum))
    expected = 10 * (errors / whole + 0.003).log10().mean()
    torch.testing.assert_close(loss.loss(found, batch, grid, 0, 0.003)[0], expected)


def test_the_compressed_loss_is_the_error_of_compressed_spectra(monkeypatch):
    monkeypatch.setattr("torchsep.models.network.grid.RUNS", ((32, 1),))  # a band for each bin
    design, generator = Design(grid := Grid(32, RATE / 2), ("level",), 2, 1, 1, True), torch.Generator().manual_seed(0)
    stems = torch.randn(2, 1, RATE, dtype=torch.float64, generator=generator)
    batch = loss.Example(*(x[None] for x in loss.make_example(TrainingScene(stems.sum(0), stems), design, RATE)))
    logits = torch.randn(2, 1, 2, *batch.moments.shape[-2:], dtype=torch.float64, generator=generator)
    found, turned = (
        masks.from_logits(dict(zip(design.terms, logits, strict=True))),
        MidSide.of(stems.sum(0), grid.stft(RATE)),
    )
    spectra = masks.filtered(turned.spectrum[None], found, 0, grid)[0], turned.analyse(stems)[0], turned.spectrum
    ours, truth, whole = (torch.polar(x.abs() ** loss.COMPRESSION, x.angle())[..., : grid.bins] for x in spectra)
    squares = (ours.abs() - truth.abs()).square().lerp((ours - truth).abs().square(), loss.PHASE_SHARE)
    expected = 10 * (squares.sum() / whole.abs().square().sum() + 0.02).log10()
    first = {term: x[:, :1] for term, x in found.items()}
    torch.testing.assert_close(
        loss.loss(first, batch._replace(sums=batch.sums[..., :1]), grid, 1, 0.02)[0], expected, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_muon_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrix = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    core = left.T @ muon.orthogonalised(torch.stack([matrix, 1e-4 * matrix]))[1] @ right.T
    torch.testing.assert_close(core, core.diag().diag())
    assert (core.diag() - 1).abs().max() < 0.35


def test_a_network_of_four_stems_names_them_and_beats_equal_shares(musdb, tmp_path):
    model, truth = torchsep.train(musdb, "four-stems", overrides=BRIEF), write_band(tmp_path / "song", 3)
    result = torchsep.separate(truth.sum(0), RATE, models=[model])
    assert (result.method, result.names) == ("four-stems", ["voice", "drums", "bass", "other"])
    np.testing.assert_allclose(result.images.sum(0), truth.sum(0), atol=1e-5)
    assert (sdr(truth, result.images) > sdr(truth, truth.sum(0) / 4)).all()


def test_a_network_trained_on_speech_and_noise_takes_that_noise_out(tmp_path):
    write_speech_and_noise(tmp_path / "corpus")
    model, speech = (
        torchsep.train(tmp_path / "corpus", "speech", overrides=[*BRIEF, "model.crops=12"]),
        talkers(4, 2)[:1],
    )
    noisy = speech + speech.std() * hum(speech.shape)
    result = torchsep.separate(noisy, RATE, models=[model])
    assert (result.method, result.names) == ("speech", ["voice", "background"])
    assert sdr(speech, result.images[0]) > sdr(speech, noisy / 2) + 1


def test_a_network_goes_on_from_one_of_other_stems_but_not_of_another_design(musdb, tmp_path):
    (first := torchsep.train(musdb, "four-stems", overrides=TINY)).save(tmp_path / "first.safetensors")
    settings = [*TINY, f"model.start='{tmp_path / 'first.safetensors'}'", "model.learning_rate=0", "seed=5"]
    second = torchsep.train(musdb, "mask-net", overrides=settings)
    assert second.training["codebooks"][0]["start"] == "first.safetensors"
    before, after = weights_of(first), weights_of(second)
    torch.testing.assert_close(after["inlet.weight"], before["inlet.weight"][:, :-2])  # less the planes of steadiness
    rows = before["outlet.bias"].view(4, -1)
    torch.testing.assert_close(after["outlet.bias"], torch.cat([rows[0], rows[1:].mean(0)]))
    with pytest.raises(ConfigError, match="of another design"):
        torchsep.train(musdb, "mask-net", overrides=[*settings, "model.width=2"])


def test_a_network_goes_on_with_fewer_cues_but_not_with_more(musdb, tmp_path):
    (first := torchsep.train(musdb, "mask-net", overrides=[*TINY, "model.cues=[level,stereo,repetition]"])).save(
        path := tmp_path / "first.safetensors"
    )
    settings = [*TINY, f"model.start='{path}'", "model.learning_rate=0"]
    second = torchsep.train(musdb, "mask-net", overrides=[*settings, "model.cues=[repetition,stereo]"])
    assert torch.equal(weights_of(second)["inlet.weight"], weights_of(first)["inlet.weight"][:, [7, 8, 3, 4, 5, 6]])
    with pytest.raises(ConfigError, match="no other cues"):
        torchsep.train(musdb, "mask-net", overrides=[*settings, "model.cues=[level,stereo,phases]"])


def test_a_network_trained_on_a_users_songs_beats_half_the_mixture(musdb, tmp_path):
    path, truth = tmp_path / "mine.safetensors", write_band(tmp_path / "song", 3)
    truth = np.stack([truth[0], truth[1:].sum(0)])
    assert run("train", str(musdb), "-o", str(path), "model=mask-net", *BRIEF) == 0
    mine, shipped = (torchsep.separate(truth.sum(0), RATE, "mask-net", models=x).images for x in ([path], None))
    assert sdr(truth, mine)[0] > sdr(truth, truth.sum(0) / 2)[0] + 1
    assert not torch.allclose(mine, shipped)
    assert torchsep.separate(truth.sum(0)[:, :RATE], RATE, models=[path]).method == "voice"


def test_an_interrupted_run_ends_with_the_same_network_and_leaves_the_global_seed(musdb, tmp_path, monkeypatch):
    state, learn, calls = torch.get_rng_state(), trainer.learn, []
    whole = torchsep.train(musdb, "mask-net", overrides=TINY)
    assert torch.equal(torch.get_rng_state(), state)

    def failing(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return learn(*arguments)

    monkeypatch.setattr(trainer, "learn", failing)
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
        ("vocals.wav", "seed=0", InputError, "no file holds the stem music"),
        ("drums.wav", "seed=0", InputError, "no file holds the stem voice.*vocals.wav"),
        ("*.wav", "stft.length_ms=30", ConfigError, "lasts a multiple of 8 ms"),
        ("*.wav", "stft.overlap=0.5", ConfigError, "an overlap of 0.75"),
        ("*.wav", "model.stems=[voice]", ConfigError, "stems must name"),
        ("*.wav", "model.states=8", ConfigError, "unknown model option"),
    ],
)
def test_mistakes_in_training_a_mask_network_are_named(musdb, pattern, override, error, message):
    with pytest.raises(error, match=message):
        torchsep.train(sorted(musdb.rglob(pattern)), "mask-net", overrides=[*TINY, override])
