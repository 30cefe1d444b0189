"""Training: the learners, the corpus, checkpoints and several processes."""

import logging
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, assert_rises, complex_normal, solo, write_corpus
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly

import torchsep
from torchsep import ConfigError, InputError
from torchsep.cli.main import main
from torchsep.io.libsndfile import Libsndfile
from torchsep.io.reading import read_audio
from torchsep.kernels.codebooks import dictionary, lpc
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spectral import gsmm
from torchsep.runtime.fitting import Fitting
from torchsep.training import corpus, loop
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import TRAINERS

SMALL = [f"sample_rate={RATE}", "model.states=4", "model.iterations=4"]
EVERY_KIND = "codebooks: [{kind: gmm}, {kind: gsmm}, {kind: ar}, {kind: nmf, lags: 2}]"


@pytest.fixture
def recipe(tmp_path):
    (tmp_path / "every.yaml").write_text(EVERY_KIND)
    return tmp_path / "every.yaml"


def assert_same(first, second, **tolerance):
    for one, other in zip(first.codebooks, second.codebooks, strict=True):
        torch.testing.assert_close(one.tensors(), other.tensors(), **tolerance or {"rtol": 0, "atol": 0})


@pytest.mark.parametrize("kind", ["gmm", "gsmm", "ar", "nmf"])
def test_the_fit_never_worsens_and_known_spectra_are_recovered(kind):
    rng = np.random.default_rng(0)
    poles = 0.9 * np.exp(1j * np.array([0.4, 1.5, 2.6]))
    truth = np.array([1 / abs(np.fft.rfft(np.poly([z, z.conj()]).real, 64)) ** 2 for z in poles])
    truth /= truth.mean(-1, keepdims=True)
    states = np.repeat(rng.integers(0, 3, 300), 5)
    gains = 1 if kind == "gmm" else rng.uniform(0.2, 5, (1500, 1))
    power = torch.tensor(gains * truth[states] * (abs(complex_normal(rng, 4, 1500, 33)) ** 2).mean(0))
    learner = TRAINERS[kind](states=3, floor=0, **{"order": 2} if kind == "ar" else {})
    parameters, features, memories = learner.start(power[:40], Fitting()), learner.features(power), Store(1e9)
    if kind == "nmf":
        memories.append(learner.first_memory(features, parameters))
    history = []
    for _ in range(40):
        if kind == "nmf":
            score = -dictionary.divergence(power, dictionary.reconstruct(memories[0], parameters["bases"]), "kl")
        elif kind == "ar":
            score = -lpc.prediction_errors(features, parameters["polynomials"]).amin(-1)
        else:
            score = gsmm.expect_clean(power, parameters["weights"], parameters["spectra"], kind == "gsmm")[2]
        history.append(score.sum())
        parameters = loop.iterate(learner, parameters, [loop.FrameBatch(features)], memories, Processes(power.device))
        del parameters[loop.SCORE]
    assert_rises(torch.stack(history))
    book = learner.codebook(parameters, Stft(64, 32), power.mean(0))
    found = book.spectra.reshape(3, -1).numpy()
    found = found if kind == "gmm" else found / found.mean(-1, keepdims=True)
    errors = abs(found[:, None] - truth).mean(-1)
    assert errors[linear_sum_assignment(errors)].max() < (0.2 if kind == "nmf" else 0.05)
    if kind == "gmm":  # a state lasts five frames, and a third of the changes keep it
        np.testing.assert_allclose(book.transitions.diagonal(), 1 - 2 / 15, atol=0.04)


def test_rate_level_channels_and_silence_do_not_change_what_is_heard(tmp_path):
    wave = resample_poly(resample_poly(solo("piano", 0), 3, 4), 4, 3)
    soundfile.write(tmp_path / "plain.wav", 0.05 * wave, RATE, "FLOAT")
    odd = np.pad(resample_poly(wave, 441, 80), (0, 44_100 * 20))[:, None] * [1e-4, -1e-4, 0] + 1e-3
    soundfile.write(tmp_path / "odd.wav", odd, 44_100, "DOUBLE")
    plain, odd = (
        torchsep.train(tmp_path / name, "gmm", overrides=SMALL).codebooks[0].mean_power
        for name in ("plain.wav", "odd.wav")
    )
    assert float(plain.mean()) == pytest.approx(1, abs=0.05)
    assert (plain - odd).abs().mean() < 0.03


def test_training_copes_with_more_states_than_frames(tmp_path, recipe):
    soundfile.write(tmp_path / "blip.wav", solo("flute", 0)[4000:4300] * 0.1, RATE)
    model = torchsep.train(tmp_path / "blip.wav", recipe, overrides=[*SMALL, "model.states=32"])
    for book in model.codebooks:
        assert all(tensor.isfinite().all() and (tensor > 0).all() for tensor in book.tensors().values())


def test_bad_files_are_reported_and_skipped(tmp_path, caplog):
    folder = write_corpus(tmp_path, "piano")
    clean = torchsep.train(folder, "gmm", overrides=SMALL)
    (folder / "below").mkdir()
    (folder / "below/text.wav").write_text("not audio")
    (folder / "._1.wav").write_text("metadata")
    soundfile.write(folder / "silent.flac", np.zeros(RATE), RATE)
    soundfile.write(folder / "nan.wav", np.full(RATE, np.nan), RATE, "FLOAT")
    model = torchsep.train([folder, tmp_path / "missing.wav"], "gmm", overrides=SMALL)
    assert_same(model, clean)
    assert (model.training["files"], model.training["skipped"]) == (2, 4)
    for cause in ("text.wav is not audio", "silent.flac is silent", "nan.wav has NaN", "missing.wav: No such file"):
        assert cause in caplog.text
    assert main(["train", str(folder), "-o", str(tmp_path / "m.safetensors"), "model=gmm", *SMALL]) == 1
    assert_same(torchsep.load_model(tmp_path / "m.safetensors"), clean)
    with pytest.raises(InputError, match="nothing to train on"):
        torchsep.train(folder / "below")


def test_spectra_on_disk_give_the_same_model(tmp_path, recipe, monkeypatch):
    monkeypatch.setattr(corpus, "PIECE_SECONDS", 2)
    monkeypatch.setattr(loop, "SAMPLE_FRAMES", 100)
    folder = write_corpus(tmp_path, "drums")
    assert_same(*(torchsep.train(folder, recipe, overrides=[*SMALL, f"memory_mb={size}"]) for size in (100, 0.1)))
    store = Store(10)
    for value in range(3):
        store.append(torch.full((2,), float(value)))
    store[1] = torch.full((2,), 7.0)
    assert [tensor.tolist() for tensor in store] == [[0, 0], [7, 7], [2, 2]]
    assert [isinstance(entry, torch.Tensor) for entry in store._entries] == [True, False, False]
    store.close()


def test_an_interrupted_run_resumes_unless_its_settings_changed(tmp_path, recipe, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    folder, calls, original = write_corpus(tmp_path, "piano"), [], loop.iterate
    whole = torchsep.train(folder, recipe, overrides=SMALL)

    def failing(*arguments):
        calls.append(None)
        if len(calls) % 4 == 0:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(loop, "iterate", failing)
    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            torchsep.train(folder, recipe, overrides=SMALL, checkpoint=tmp_path / "saved")
    assert_same(torchsep.train(folder, recipe, overrides=SMALL, checkpoint=tmp_path / "saved"), whole)
    assert len(calls) == 16 + 5
    monkeypatch.undo()
    other = [*SMALL, "seed=1"]
    resumed = torchsep.train(folder, recipe, overrides=other, checkpoint=tmp_path / "saved")
    assert "starting anew" in caplog.text
    assert_same(resumed, torchsep.train(folder, recipe, overrides=other))


def test_a_killed_command_resumes_and_ends_with_the_same_model(tmp_path, caplog):
    folder, output = write_corpus(tmp_path, "piano"), tmp_path / "piano.safetensors"
    overrides = ["model=nmf", *SMALL, "model.iterations=150"]
    words = ["train", str(folder), "-o", str(output), *overrides]
    with subprocess.Popen([sys.executable, "-m", "torchsep", *words]) as process:
        while process.poll() is None and not list(tmp_path.glob("piano.checkpoint/*.safetensors")):
            time.sleep(0.005)
        process.kill()
    assert not output.exists()
    assert main(words) == 0
    assert "resuming after iteration" in caplog.text
    assert_same(torchsep.load_model(output), torchsep.train(folder, overrides=overrides))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["piano", "piano.safetensors"]


SCRIPT = """
import os, sys, torchsep
from torchsep.cli.main import main
from torchsep.training import corpus
folder, recipe, *overrides = sys.argv[1:]
read = corpus.Clip.read
def spy(clip, *arguments):
    os.write(1, f"read {clip.path.name} by {os.environ['RANK']}\\n".encode())
    return read(clip, *arguments)
corpus.Clip.read = spy
status = main(["train", folder, "-o", "all.safetensors", f"model={recipe}", *overrides])
model = torchsep.train(f"{folder}/1.wav", recipe, overrides=overrides)
model.save(f"one{os.environ['RANK']}.safetensors")
sys.exit(status)
"""


def test_two_processes_share_the_files_and_equal_one(tmp_path, recipe):
    folder, overrides = write_corpus(tmp_path, "piano", seeds=(1, 2, 3)), [*SMALL, "dtype=float64", "device=cpu"]
    (tmp_path / "script.py").write_text(SCRIPT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} script.py"
    done = subprocess.run(
        [sys.executable, *launcher.split(), folder, recipe, *overrides],
        cwd=tmp_path,
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    reads = {line for line in done.stdout.splitlines() if line.startswith("read")}
    assert reads == {"read 1.wav by 0", "read 2.wav by 1", "read 3.wav by 0"}
    assert not (tmp_path / "all.checkpoint").exists()
    # With one file, the second process has no audio.
    for name, paths in (("all", folder), ("one0", folder / "1.wav"), ("one1", folder / "1.wav")):
        alone = torchsep.train(paths, recipe, overrides=overrides)
        assert_same(torchsep.load_model(tmp_path / f"{name}.safetensors"), alone, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "override", "message"),
    [
        ("gsm", "seed=1", "unknown model 'gsm'; did you mean 'gsmm'"),
        ("gmm", "states=8", "did you mean 'model.states'"),
        ("gmm", "gmm.states=8", "did you mean 'model.states'"),
        ("gmm", "model.state=8", "did you mean 'states'"),
        ("gmm", "model.cost=is", "unknown model option 'cost'"),
        ("gmm", "model.states=0", "states must be a whole number from 1 to 1024"),
        ("nmf", "model.cost=l1", "one of kl, is, frobenius"),
        ("ar", "model.order=9", "must be even"),
        ("auto", "model.codebooks.0.kind=hmm", "unknown kind of codebook"),
        ("auto", "model.codebooks=3", "unknown model option"),
        ("auto", "stft.window=box", "one of sine, hann, hamming"),
        ("auto", "sample_rte=8000", "did you mean 'sample_rate'"),
    ],
)
def test_bad_settings_are_named_before_any_file_is_read(model, override, message):
    with pytest.raises(ConfigError, match=message):
        torchsep.train("missing.wav", model, overrides=[override])


def test_the_command_replaces_only_its_own_models(tmp_path, capsys):
    folder, output = write_corpus(tmp_path, "piano", seeds=(1,)), tmp_path / "weights.safetensors"
    output.write_text("precious")
    assert main(["train", str(folder), "-o", str(output)]) == 1
    assert main(["train", str(folder), "-o", str(folder / "1.wav")]) == 2
    assert "would be replaced" in capsys.readouterr().err
    assert output.read_text() == "precious"


@pytest.mark.parametrize("suffix", ["mp3", "ogg"])
@pytest.mark.parametrize(("disk_share", "passes"), [(0.25, 1), (0, 2)])
def test_a_compressed_file_is_decoded_once_or_on_a_full_disk_twice(suffix, disk_share, passes, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsep.training.decoded.DISK_SHARE", disk_share)
    soundfile.write(path := tmp_path / f"a.{suffix}", 0.1 * np.random.default_rng(0).standard_normal(160_000), 16_000)
    soundfile.write(tmp_path / "a.wav", read_audio(path)[0].T, 16_000, "FLOAT")
    monkeypatch.setattr("torchsep.training.corpus.PIECE_SECONDS", 1)
    options = {"model": "gmm", "overrides": ["model.states=2", "model.iterations=2"]}
    plain, decoded, read = torchsep.train(tmp_path / "a.wav", **options), [], Libsndfile.read
    monkeypatch.setattr(Libsndfile, "read", lambda *arguments: decoded.append(read(*arguments)) or decoded[-1])
    model = torchsep.train(path, **options)
    assert sum(block.size for block in decoded) == passes * 160_000
    for ours, theirs in zip(*(vars(trained.codebooks[0]).values() for trained in (model, plain)), strict=True):
        assert torch.allclose(ours, theirs, rtol=1e-3) if torch.is_tensor(ours) else ours == theirs
