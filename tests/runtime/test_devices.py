"""The CUDA path. Without a GPU, fake CUDA tensors still catch a stray CPU tensor or a value read back to the host."""

from collections import Counter
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import yaml
from helpers import RATE, STORED, band, need_fake_cuda, pan, plan_of, song, talk, write_corpus
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsep
from torchsep import ConfigError, InputError
from torchsep.config.entries import build, expand
from torchsep.kernels import blocks, fused
from torchsep.kernels.spectral import nmf
from torchsep.layers import Learned
from torchsep.layers.base import LAYERS
from torchsep.layers.chain import follow_stems
from torchsep.layers.stack import run_stack
from torchsep.models.spatial.base import Unlocated
from torchsep.models.spatial.panning import all_votes, gains_from
from torchsep.models.spatial.rank_one import RankOne
from torchsep.models.trained import load_default, load_model
from torchsep.models.voice.mask_net import MaskNet, MaskNetWeights
from torchsep.pipeline import block
from torchsep.pipeline.naming import Naming
from torchsep.pipeline.stack import Stack
from torchsep.pretrained import model_file
from torchsep.runtime import devices
from torchsep.runtime.extras import torchaudio
from torchsep.runtime.fitting import Fitting
from torchsep.training import muon
from torchsep.training.loop import Learner, iterate
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import TRAINERS
from torchsep.training.voice import mask_net, remix
from torchsep.training.voice.segmenter import SegmenterLearner

GPU = torch.device("cuda:0")
MIXTURE = band(pan(15, 45, 75), 1).sum(0)
# (channels, models, layers)
STACKS = [
    (2, 0, "duet, mnmf, nmf, gmm, gsmm, presence, {layer: fusion, members: [duet], windows: [2], consistency: 1}"),
    (2, 0, "duet, global-gmm, {layer: per_source, models: [{layer: gmm, iterations: 1}, {layer: gmm, iterations: 1}]}"),
    (2, 0, "ild-ipd, lgm, full-rank, gmm"),
    (3, 0, "lgm, kmeans, ild-ipd, full-rank, lgm"),
    (1, 2, "{layer: factorial, rounds: 1, hmm: true}, {layer: factorial, estimator: map}, relearn, gsmm"),
    (1, 3, "{layer: factorial, rounds: 1, hmm: true, exact_states: 0}, {layer: scaled, exact_states: 0}"),
    (2, 1, "{layer: ensemble, members: [{layer: bases, continuity: 1, weighting: linear}]}"),
    (1, 2, "{layer: scaled, estimator: parameters, distance: is}, {layer: scaled, temperature: 2}"),
    (2, 2, "segment, melody, {layer: song, rounds: 1, mute: true}, {layer: song, learn_from: estimate}, stereo"),
    (2, 2, "{layer: melody, start: [mask-net], follow: estimate}, repet-sim, ft2d, rpca, centre, hpss"),
    (4, 0, "auxiva, wpe, {layer: ilrma, models: [{layer: gmm, iterations: 1}]}, noise, fastmnmf, lgm"),
    (3, 0, "{layer: ild-ipd, against_noise: true, attempts: 2, before: [wpe], after: [noise]}, presence, mnmf"),
    (2, 0, "fastmnmf, {layer: wpe, stem: true}, {layer: noise, stem: true}, full-rank"),
    (2, 0, "duet, bleed, refilter"),
    (2, 2, "hpss, refilter"),
    (2, 2, "max-hmm, {layer: max-hmm, estimator: mmse, hmm: false}, ica-bases, isa, gmm-windows, gmm-wavelet"),
    (2, 2, "nmf-loudness, complex-nmf"),
    (2, 3, "lgm, priors, {layer: priors, codebook: 1}"),
]


def shortened(entries):
    full = [expand(entry, LAYERS) for entry in yaml.safe_load(f"[{entries}]")]
    return [
        build(entry | {key: 1 for key in entry if key.endswith(("iterations", "sweeps"))}, LAYERS) for entry in full
    ]


@pytest.fixture
def on_fake_cuda(monkeypatch):
    """Runs a stack on a batch, from the waveform to the stems, at half of the input's rate."""
    need_fake_cuda()
    for name in ("remainder.ITERATIONS", "remainder.WARM_UP", "decoupled.START_ITERATIONS"):
        monkeypatch.setattr(f"torchsep.models.codebooks.{name}", 1)
    monkeypatch.setattr("torchsep.models.gmm.KMEANS_ITERATIONS", 1)
    for name in ("panning.REFINEMENTS", "clustering.FOLLOWING_ITERATIONS"):
        monkeypatch.setattr(f"torchsep.models.spatial.{name}", 1)
    monkeypatch.setattr("torchsep.layers.codebooks.relearn.ENCODING_ITERATIONS", 1)
    monkeypatch.setattr("torchsep.kernels.codebooks.joint_gains.LEVELS_DB", (0, -10))
    # Seeds are drawn on the host, where fake tensors have no values either.
    monkeypatch.setattr(Fitting, "spawn", lambda fitting, count: [fitting] * count)
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)  # its LSTM asks the driver
    # This table is made and inspected on the host, where fake tensors have no values either.
    monkeypatch.setattr(torchaudio().functional, "melscale_fbanks", lambda *sizes: torch.empty(sizes[0], sizes[3]))

    def run(channels, count, entries):
        plan = plan_of(np.zeros((channels, 800)), 16_000, "hpss", ["stft.length_ms=8"])
        plan = replace(
            plan, method=replace(plan.method, layers=shortened(entries)), device=GPU, rate=8000, ordered=False
        )
        model, finder = load_model(STORED / "version-1.safetensors"), load_model(STORED / "segmenter-1.safetensors")
        model = (
            load_model(STORED / "version-3.safetensors") if entries.startswith(("max-hmm", "nmf-loudness")) else model
        )
        network = load_default(model_file("mask-net"))
        with FakeTensorMode() as mode:

            def faked(part):
                return replace(part, **{k: mode.from_tensor(x) for k, x in vars(part).items() if torch.is_tensor(x)})

            models = (replace(model, parts=[faked(book) for book in model.codebooks]),) * count
            finder = replace(finder, parts=[faked(finder.parts[0])])
            network = replace(
                network, parts=[MaskNetWeights({k: mode.from_tensor(x) for k, x in network.parts[0].weights.items()})]
            )
            waveform, first = torch.empty(2, channels, 800, device=GPU), plan.method.layers[0].needs.positions
            sources = max(count, 2) if count or "per_source" in entries else 4
            positions = None if first == "found" else Unlocated()
            if first == "given":
                positions = RankOne(gains_from(all_votes(waveform, 16_000), sources))
            trained, names = {"segmenter": finder, "mask-net": network}, list("abcd"[:sources])
            stack = Stack(plan.method.layers, 0, models, trained, follow_stems(plan.method.layers, trained))
            plan = replace(plan, stack=stack, naming=Naming(names, names, by_activity=False), positions=positions)
            everything, held = block.Block(slice(None), range(800), waveform), Learned()
            if first == "found":
                mixture = block._mixture(plan, slice(None), waveform[..., ::2], None)
                held = run_stack(plan.method.layers, mixture, Fitting()).learned
            images, result = block._separate(plan, everything, held, Fitting(), True, None)
        return images.device, result.variance.device

    return run


def test_the_stacks_hold_every_layer():
    assert {layer.kind for *_, entries in STACKS for top in shortened(entries) for layer in top.walk()} == set(LAYERS)


@pytest.mark.parametrize("stack", STACKS, ids=lambda stack: stack[2][:40])
def test_layers_stay_on_their_device(stack, on_fake_cuda):
    assert on_fake_cuda(*stack) == (GPU, GPU)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda bases: bases * torch.ones(bases.shape[-1]), "device"),
        (lambda bases: bases * bases.mean().item(), "_local_scalar_dense"),
        (lambda bases: bases if (bases > 0).all() else None, "_local_scalar_dense"),
        (lambda bases: bases[bases > 0].view(bases.shape), "nonzero|index"),
    ],
    ids=["a CPU tensor", "item", "a branch on a value", "a boolean index"],
)
def test_the_device_check_fails_if_a_kernel_leaves_its_device(slip, message, on_fake_cuda, monkeypatch):
    rescale = nmf.rescale
    monkeypatch.setattr(nmf, "rescale", lambda *arguments: slip(rescale(*arguments)))
    with pytest.raises(RuntimeError, match=message):
        on_fake_cuda(2, 0, "duet, mnmf")


@pytest.mark.parametrize("kind", [kind for kind, trainer in TRAINERS.items() if issubclass(trainer, Learner)])
def test_training_iterations_stay_on_their_device(kind):
    need_fake_cuda()
    learner, memories = TRAINERS[kind](states=4 if kind == "ica" else 2), Store(1e9)
    with FakeTensorMode():
        power = torch.empty(20, 33, device=GPU)
        # The segmenter's start sorts frames by their labels, once.
        start = {"weights": power[:2, :2], "means": power.new_empty(2, 2, 32), "variances": power.new_empty(2, 2, 32)}
        parameters, features = (
            start if kind == SegmenterLearner.kind else learner.start(power, Fitting()),
            learner.features(power),
        )
        if (memory := learner.first_memory(features, parameters)) is not None:
            memories.append(memory)
        parameters = iterate(learner, parameters, [features], memories, Processes(GPU))
    assert {tensor.device for tensor in parameters.values()} == {GPU}


def test_remixing_and_learning_a_mask_stay_on_their_device(monkeypatch):
    need_fake_cuda()
    # Seeds are drawn on the host, where fake tensors have no values either.
    monkeypatch.setattr(Fitting, "spawn", lambda fitting, count: [fitting] * count)
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)
    monkeypatch.setattr(remix, "MP3", 0)  # the codec runs on the host
    # Autograd would start a thread for the real device, so zeros stand in for the gradients.
    monkeypatch.setattr(torch.autograd, "grad", lambda _, weights: [torch.zeros_like(weight) for weight in weights])
    weights, rng = MaskNet(1).state_dict(), np.random.default_rng(0)
    with FakeTensorMode(allow_non_fake_inputs=True):
        like = torch.empty(0, device=GPU)
        excerpts = Mock(draw=lambda *_: (0, 0), read=lambda *place: torch.empty(2, 2, place[-1]))
        pairs = [remix.remix(excerpts, rng, like) for _ in range(12)]
        cues, moments = mask_net.example(*(torch.stack(signals)[..., :1280] for signals in zip(*pairs, strict=True)))
        network = MaskNet.holding(weights, like)
        state = muon.first_state(network.state_dict())
        error = mask_net.learn(network, state, [cues, moments], 0.01, 1, Mock(processes=Processes(GPU)))
    assert {tensor.device for tensor in [error, *state.values(), *network.parameters()]} == {GPU}


@pytest.mark.parametrize("channels", [2, 3])
def test_no_iteration_waits_for_linear_algebra_and_stereo_inverts_nothing(channels, monkeypatch):
    """These check their result on the host, which fake tensors do not show."""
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
    with FakeTensorMode():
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
