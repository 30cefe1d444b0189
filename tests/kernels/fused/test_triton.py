"""The Triton forms, without a GPU: interpreted, compiled, and kept from a device on which they fail."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import simulated
import torch
from helpers import ROOT, SAMPLES, assert_matches_torch_form, band, pan

import torchsep
from torchsep.kernels import fused
from torchsep.kernels.fused import building, cuda, trials
from torchsep.kernels.fused.samples import Sample, difference
from torchsep.kernels.spectral import nmf

needs_triton = pytest.mark.skipif(not cuda.kernels()[0], reason=cuda.kernels()[1])


# The most bytes of shared memory for a block, from the CUDA C++ Programming Guide's table of compute capabilities.
SHARED_BYTES = {"75": 64 << 10, "80": 163 << 10, "86": 99 << 10, "89": 99 << 10, "90": 227 << 10}


def check(word, tmp_path, **variables):
    command = [sys.executable, Path(__file__).with_name("triton_checks.py"), word]
    environment = os.environ | {"TRITON_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT / "tests")} | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


@needs_triton
def test_the_interpreter_matches_the_torch_forms(tmp_path):
    assert check("interpret", tmp_path, TRITON_INTERPRET="1") == list(cuda.FORMS)


@needs_triton
@pytest.mark.parametrize("capability", SHARED_BYTES)
def test_every_kernel_builds_at_its_largest_and_fits_the_cards_shared_memory(capability, tmp_path):
    shared = check(capability, tmp_path)
    assert set(shared) == set(cuda.kernels()[0].__all__)
    assert 0 < max(shared.values()) <= SHARED_BYTES[capability]


@needs_triton
def test_a_first_panned_call_builds_ten_variants_at_most(tmp_path):
    built = check("panned", tmp_path)
    assert "mnmf_activations" in built
    assert len(built) <= 10, built


def test_the_mnmf_kernels_fill_a_large_card_on_a_minute():
    minute = np.tile(band(pan(15, 45, 75), 6, 16_000).sum(0), 10)
    with simulated.cuda() as card:
        torchsep.separate(minute, 16_000, "duet-mnmf", n_sources=3, overrides=["mnmf.iterations=1"], device="cuda")
    programs = [programs for kernel, programs, *_ in card.kernels if kernel.startswith("mnmf")]
    assert min(programs) >= 4 * 108  # an A100 has 108 multiprocessors


@needs_triton
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", cuda.FORMS)
def test_a_gpu_matches_the_torch_forms(name):
    assert cuda.fault(name, torch.device("cuda", 0)) == ""
    assert_matches_torch_form(cuda.FORMS[name], name, Sample(silent=SAMPLES["some silence"].silent, device="cuda"))


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """Makes a function the Triton form of `kl_step`, for tensors on the CPU."""
    monkeypatch.setattr(fused, "_module", lambda device: cuda)
    monkeypatch.setattr(cuda, "usable", lambda device: True)
    monkeypatch.setattr(trials, "faults", {})
    monkeypatch.setattr(building, "_folder", lambda device: tmp_path)
    monkeypatch.setattr(cuda, "builds", building.Builds())
    building._is_built.cache_clear()
    with torch.no_grad(), fused.choosing("triton"):
        yield lambda form: monkeypatch.setattr(cuda, "FORMS", {"kl_step": form})
    building._is_built.cache_clear()


def right(*arguments):
    with torch.enable_grad():
        return fused.TORCH_FORMS["kl_step"](*arguments)


def unbuildable(*arguments):
    raise RuntimeError("ptxas fatal:\n unsupported target")


def test_a_form_that_matches_is_checked_once_and_used(stand_in, caplog):
    shapes = []
    stand_in(lambda *given: shapes.append(given[0].shape[-1]) or right(*given))
    for _ in range(2):
        nmf.kl_step(*Sample(bins=7).arguments("kl_step"))
    assert shapes == [Sample().bins, 7, 7]
    assert len(caplog.records) == 1
    assert "building kernels" in caplog.text


def test_a_size_that_fails_falls_back_alone(stand_in):
    used = []
    stand_in(
        lambda *given: unbuildable() if given[1].shape[-1] > 32 else used.append(given[1].shape[-1]) or right(*given)
    )
    for rank in (40, 5):
        arguments = Sample(rank=rank).arguments("kl_step")
        assert difference(nmf.kl_step(*arguments), right(*arguments)) == 0
    assert used == [32, 5]


def test_a_kernel_is_built_only_for_a_long_job_and_then_always_used(stand_in, monkeypatch):
    calls, arguments = [], Sample().arguments("kl_step")
    stand_in(lambda *given: calls.append(None) or right(*given))

    def uses_it(steps):
        """In a new process."""
        monkeypatch.setattr(trials, "faults", {})
        monkeypatch.setattr(cuda, "builds", building.Builds())
        building._is_built.cache_clear()
        calls.clear()
        cuda.builds.expect(steps, 500_000, simulated.GPU)
        with fused.choosing("auto"):
            nmf.kl_step(*arguments)
        return bool(calls)

    assert [uses_it(steps) for steps in (300, 100_000, 300)] == [False, True, True]


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda *given: [1.01 * result for result in right(*given)], "differs from the torch form by 1.0e-02"),
        (lambda *given: [torch.nan * result for result in right(*given)], "differs from the torch form by inf"),
        (unbuildable, "ptxas fatal: unsupported target"),
        (lambda *given: unbuildable() if given[0].shape[-1] == 7 else right(*given), "ptxas fatal"),
    ],
)
def test_a_form_that_fails_gives_way_with_one_warning(form, cause, stand_in, caplog):
    stand_in(form)
    arguments = Sample(bins=7).arguments("kl_step")
    for _ in range(3):
        assert difference(nmf.kl_step(*arguments), right(*arguments)) == 0
    assert caplog.text.count("does not work") == 1
    assert cause in caplog.text


def test_running_out_of_memory_is_no_fault_of_the_form(stand_in):
    def greedy(*arguments):
        raise torch.cuda.OutOfMemoryError

    stand_in(greedy)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        nmf.kl_step(*Sample().arguments("kl_step"))
    assert not trials.faults
