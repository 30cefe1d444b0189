"""Choosing a device, its memory and its arithmetic. tests/gpu has whole calls on a simulated card."""

from collections import Counter

import pytest
import simulated
import torch
from helpers import RATE, band, pan, song, talk, write_corpus

import torchsep
from torchsep import ConfigError, InputError
from torchsep.kernels import blocks, fused
from torchsep.kernels.spectral import nmf
from torchsep.runtime import devices

GPU = torch.device("cuda:0")
MIXTURE = band(pan(15, 45, 75), 1).sum(0)


@pytest.mark.parametrize("channels", [2, 3])
def test_no_iteration_waits_for_linear_algebra_and_stereo_inverts_nothing(channels, monkeypatch):
    """These check their result on the host."""
    waiting, calls = ("eigh", "eigvalsh", "eig", "svd", "inv", "pinv", "solve", "cholesky", "lstsq"), Counter()
    for name in (*waiting, "inv_ex", "cholesky_ex"):
        real = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda *a, n=name, f=real, **k: calls.update([n]) or f(*a, **k))
    audio, counts = talk(channels=channels, seconds=1).sum(0), []
    for iterations in (1, 2):
        layers = "ild-ipd", "full-rank", "lgm", "mnmf"
        overrides = [f"{kind}.iterations={iterations}" for kind in layers]
        torchsep.separate(audio, RATE, "-".join(layers), n_sources=3, overrides=overrides)
        counts.append(sum(calls[name] for name in waiting))
    assert counts[1] == 2 * counts[0]
    assert bool(calls) == (channels > 2)


@pytest.fixture
def small_gpu(monkeypatch):
    monkeypatch.setattr(devices, "free_bytes", lambda device: 2**31)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: None)


def test_blocks_follow_the_free_memory_and_shrink_when_it_runs_out(small_gpu):
    with simulated.cuda():
        like = torch.empty(1, device=GPU)
    tried = []

    def work(room):
        tried.append(blocks.frame_blocks(4096, 2**16, like)[0].stop)
        if tried[-1] > room:
            raise torch.cuda.OutOfMemoryError
        return "done"

    assert devices.within_memory(lambda: work(20), GPU) == "done"
    assert tried == [256, 64, 16]
    with pytest.raises(InputError, match="cuda:0 is out of memory; set a smaller block_seconds"):
        devices.within_memory(lambda: work(0), GPU)
    assert blocks.frame_blocks(4096, 2**16, like)[0].stop == 1024


def test_a_second_try_with_smaller_blocks_gives_the_same_stems(small_gpu, monkeypatch):
    settings = {"n_sources": 3, "overrides": ["dtype=float64", "mnmf.iterations=3"]}
    wanted, step = torchsep.separate(MIXTURE, RATE, "lgm-mnmf", **settings).images, nmf.multichannel_step

    def hungry(parts, *factors):
        if len(parts) == 1:
            raise torch.cuda.OutOfMemoryError
        return step(parts, *factors)

    monkeypatch.setattr("torchsep.pipeline.block.within_memory", lambda work, _: devices.within_memory(work, GPU))
    monkeypatch.setattr(blocks, "block_bytes", lambda _: blocks.gpu_block_bytes.get() // 100)
    monkeypatch.setattr(nmf, "multichannel_step", hungry)
    torch.testing.assert_close(torchsep.separate(MIXTURE, RATE, "lgm-mnmf", **settings).images, wanted)


def test_tf32_and_autocast_are_off_inside_and_back_afterwards(monkeypatch, tmp_path):
    seen, rescale = set(), nmf.rescale

    def watching(*arguments):
        seen.add((torch.backends.cuda.matmul.allow_tf32, arguments[1].dtype))
        return rescale(*arguments)

    for module in ("spectral.nmf", "codebooks.dictionary"):
        monkeypatch.setattr(f"torchsep.kernels.{module}.rescale", watching)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu"), fused.choosing("torch"):
            torchsep.separate(MIXTURE, RATE, "lgm-nmf", n_sources=3)
            separating, seen = seen, set()
            torchsep.train(write_corpus(tmp_path, "piano", [1]), "nmf", overrides=["model.iterations=1"])
        assert separating == {(False, torch.float32)}
        assert seen == {(False, torch.float32), (False, torch.float64)}
        assert torch.backends.cuda.matmul.allow_tf32
        assert torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_cuda_without_a_gpu_is_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(ConfigError, match="device=cuda, but PyTorch finds no CUDA devices here; use device=cpu"):
        torchsep.separate(MIXTURE, RATE, overrides=["device=cuda"])


with_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


@with_gpu
@pytest.mark.parametrize("method", ["panned", "lgm-nmf-gmm-gsmm-global-gmm", "room", "kmeans", "voice", "voice-paper"])
@pytest.mark.parametrize("blocks", ["null", "1.7"])
def test_cuda_equals_cpu(method, blocks):
    images = song(0, 7) if "voice" in method else talk() if method in ("room", "kmeans") else band(pan(15, 45, 75), 5)
    settings = {"n_sources": len(images), "overrides": ["dtype=float64", f"block_seconds={blocks}"]}
    cpu, cuda = (torchsep.separate(images.sum(0), RATE, method, **settings, device=on) for on in ("cpu", "cuda"))
    assert cuda.images.is_cuda
    torch.testing.assert_close(cuda.images.cpu(), cpu.images, rtol=0, atol=1e-5)


@with_gpu
@pytest.mark.parametrize("kind", ["gmm", "gsmm", "ar", "nmf", "auto"])
def test_cuda_trains_and_decodes_as_the_cpu_does(kind, tmp_path):
    def stems(device):
        settings = {"overrides": ["dtype=float64"], "device": device}
        models = [torchsep.train(write_corpus(tmp_path, name), kind, **settings) for name in ("piano", "drums")]
        return torchsep.separate(MIXTURE, RATE, models=models, **settings).images.cpu()

    torch.testing.assert_close(stems("cuda"), stems("cpu"), rtol=0, atol=1e-4)
