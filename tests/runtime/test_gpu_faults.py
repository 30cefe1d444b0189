"""A GPU that does not work or runs out of memory, simulated; and `torchsep info`."""

import re
import warnings
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from helpers import run

import torchsep
from torchsep import InputError
from torchsep.cli import info
from torchsep.experiments import comparison
from torchsep.kernels import blocks, fused
from torchsep.kernels.fused import cpu, cuda
from torchsep.models.network.grid import Grid
from torchsep.models.network.unet import Design, MaskNet
from torchsep.runtime import devices
from torchsep.runtime.fitting import Fitting
from torchsep.training import loop
from torchsep.training.network import loss, trainer
from torchsep.training.network.studio import TrainingScene
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import TRAINERS

CPU = torch.device("cpu")
needs_cpp_forms = pytest.mark.skipif(
    torch.cuda.is_available() or not cpu.instruction_sets(), reason="needs the C++ forms to be in use"
)


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    def install(available, trial=None):
        monkeypatch.setattr(torch.cuda, "is_available", available)
        monkeypatch.setattr(devices, "_try_gpu", trial)

    monkeypatch.setattr(devices, "NVIDIA_DRIVER", tmp_path / "driver")
    for cached in (caches := (devices.gpu_fault, devices._automatic_device)):
        cached.cache_clear()
    yield install
    for cached in caches:
        cached.cache_clear()


def old_driver():
    warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
    return False


@pytest.mark.parametrize(
    ("available", "trial", "cause"),
    [
        (old_driver, None, "driver on your system is too old"),
        (lambda: True, Mock(side_effect=RuntimeError("CUDA error: no kernel image is available")), "no kernel image"),
        (lambda: True, lambda: 0.0, "simple sum wrong"),
    ],
)
def test_auto_says_once_why_it_goes_back_to_the_cpu(available, trial, cause, gpu, caplog):
    gpu(available, trial)
    assert [devices.pick_device("auto") for _ in range(2)] == [CPU] * 2
    assert len(caplog.records) == 1
    assert cause in caplog.text


@pytest.mark.parametrize(("present", "device"), [(True, "cuda"), (False, "cpu")])
def test_auto_is_silent_if_the_gpu_works_or_there_is_none(present, device, gpu, caplog):
    gpu(lambda: present, lambda: 64.0)
    assert devices.pick_device("auto").type == device
    assert not caplog.records


@pytest.fixture
def short_of_memory(monkeypatch):
    """Blocks start at 64 kB and shrink to 4 kB, as if on a GPU."""
    monkeypatch.setattr(devices, "free_bytes", lambda device: 2**31)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: None)
    monkeypatch.setattr(blocks, "block_bytes", lambda _: blocks.gpu_block_bytes.get() >> 10)
    retry = devices.within_memory
    monkeypatch.setattr(devices, "within_memory", lambda work, _, remedy: retry(work, torch.device("cuda"), remedy))

    def limit(owner, name, room):
        real = getattr(owner, name)

        def limited(self, data, *rest):
            if len(data) > room:
                raise torch.cuda.OutOfMemoryError
            return real(self, data, *rest)

        monkeypatch.setattr(owner, name, limited)

    return limit


@pytest.mark.parametrize("kind", ["gsmm", "ar", "nmf"])
@torch.no_grad()
def test_training_retries_in_smaller_blocks_and_learns_the_same(kind, short_of_memory):
    learner = TRAINERS[kind](states=3)
    power = torch.rand(900, 33, dtype=torch.float64, generator=torch.manual_seed(0)) + 0.1
    start, features = learner.start(power, Fitting()), learner.features(power)

    def iteration():
        memories = Store(1e9)
        if (memory := learner.first_memory(features, start)) is not None:
            memories.append(memory)
        return loop.iterate(learner, start, [loop.FrameBatch(features)], memories, Processes(CPU))

    wanted = iteration()
    short_of_memory(type(learner), "gather", 100)
    torch.testing.assert_close(iteration(), wanted)
    short_of_memory(type(learner), "start", 100)
    assert loop._start(learner, power, 0).keys() == start.keys()
    short_of_memory(type(learner), "gather", 0)
    with pytest.raises(InputError, match="out of memory; set a smaller memory_mb"):
        iteration()


def test_mask_network_training_retries_in_smaller_blocks_and_learns_the_same(short_of_memory):
    scenes = torch.randn(3, 2, 1, 3904, generator=torch.manual_seed(0))
    network = MaskNet(design := Design(Grid(32, 4000), ("level",), 2, 1, 1, False))
    examples = [loss.make_example(TrainingScene(stems.sum(0), stems), design, 8000) for stems in scenes]
    batch = loss.Example(*map(torch.stack, zip(*examples, strict=True)))

    def step():
        return trainer.learn(network, batch, 0.2, 0.02, Mock(processes=Processes(CPU), like=scenes))

    with torch.no_grad():
        wanted = step()
        short_of_memory(MaskNet, "forward", 1)
        torch.testing.assert_close(step(), wanted, atol=1e-4, rtol=1e-3)


def test_a_store_spills_when_the_device_is_full(monkeypatch):
    store, frames = Store(1e9), torch.rand(5, 3)
    monkeypatch.setattr(Store, "_place", Mock(side_effect=torch.cuda.OutOfMemoryError))
    store.append(frames)
    assert torch.equal(store[0], frames)
    store.close()


@pytest.mark.filterwarnings("ignore:CUDA initialization")
def test_info_says_which_kernels_run_and_why(gpu, capsys, monkeypatch):
    def shown():
        assert run("info") == 0
        return " ".join(capsys.readouterr().out.split())

    gpu(old_driver)
    assert f"torchsep {torchsep.__version__}" in shown()
    assert "cpu, since the GPU does not work: CUDA initialization" in shown()
    with fused.choosing("torch"):
        assert "torch forms, since TORCHSEP_KERNELS=torch" in shown()
    if cpu.instruction_sets():
        assert f"C++, {cpu.instruction_sets()[0]}: the fastest" in shown()
        with fused.choosing("portable"):
            assert "portable: since TORCHSEP_KERNELS=portable" in shown()
        with fused.choosing("sve"):
            assert "TORCHSEP_KERNELS=sve is none of them" in shown()
    monkeypatch.setattr(cpu, "instruction_sets", list)
    monkeypatch.setattr(cpu, "extension", lambda: (None, "it was not built"))
    assert "torch forms, since it was not built" in shown()


@needs_cpp_forms
def test_the_check_passes_and_names_a_kernel_that_is_wrong(capsys, monkeypatch):
    scene = {"lgm-gsmm-gsmm": comparison._scenes()["lgm-gsmm-gsmm"]}
    monkeypatch.setattr(comparison, "_scenes", lambda: scene)
    monkeypatch.setattr(comparison, "_timed", lambda work, *_: (work(), 1.0))
    assert run("info", "--check") == 0
    assert capsys.readouterr().out.count(" yes") == len(cpu.FORMS) + 1
    scene.clear()
    monkeypatch.setitem(cpu.FORMS, "scatter", lambda spectra: 2 * cpu.scatter(spectra))
    assert run("info", "--check") == 1
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if "NO" in line] == ["scatter"]


@needs_cpp_forms
def test_the_check_times_and_passes_with_trained_models(capsys, monkeypatch):
    scene = {name: case for name, case in comparison._scenes().items() if "codebooks" in name}
    monkeypatch.setattr(comparison, "_scenes", lambda: scene)
    assert run("info", "--check") == 0
    assert re.search(r"codebooks.* yes", capsys.readouterr().out)


def test_info_names_a_card_and_why_it_has_no_triton(monkeypatch):
    card, device = SimpleNamespace(name="A card", major=8, minor=6, total_memory=8 << 30), torch.device("cuda", 0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    monkeypatch.setattr(cuda, "kernels", lambda: (None, "Triton does not load"))
    assert info._device(device).startswith("cuda:0: A card, sm_86, 8 GB")
    assert info._cuda_kernels(device) == "torch forms, since Triton does not load"


def test_the_trial_of_a_gpu_gives_the_sum_that_is_asked_of_it(monkeypatch):
    ones = torch.ones
    monkeypatch.setattr(torch, "ones", lambda *shape, device: ones(*shape))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.gpu_fault.__wrapped__() is None
