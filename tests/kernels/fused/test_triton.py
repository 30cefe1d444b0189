"""The Triton forms, without a GPU: interpreted, compiled, and kept from a device on which they fail."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, SAMPLES, assert_matches_torch_form

from torchsep.kernels import fused
from torchsep.kernels.fused import cuda
from torchsep.kernels.fused.samples import Sample, difference
from torchsep.kernels.spectral import nmf

needs_triton = pytest.mark.skipif(not cuda.kernels()[0], reason=cuda.kernels()[1])


def check(word, tmp_path, **variables):
    command = [sys.executable, Path(__file__).with_name("triton_checks.py"), word]
    environment = os.environ | {"TRITON_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT / "tests")} | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return set(done.stdout.split())


@needs_triton
def test_the_interpreter_matches_the_torch_forms(tmp_path):
    assert check("interpret", tmp_path, TRITON_INTERPRET="1") == set(cuda.FORMS)


@needs_triton
@pytest.mark.parametrize("capability", ["75", "80", "90"])
def test_every_kernel_compiles(capability, tmp_path):
    assert check(capability, tmp_path) == set(cuda.kernels()[0].__all__)


@needs_triton
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", cuda.FORMS)
def test_a_gpu_matches_the_torch_forms(name):
    assert cuda.fault(name, torch.device("cuda", 0)) == ""
    assert_matches_torch_form(cuda.FORMS[name], name, Sample(silent=SAMPLES["some silence"].silent, device="cuda"))


@pytest.fixture
def stand_in(monkeypatch):
    """Makes a function the Triton form of `kl_step`, for tensors on the CPU."""
    monkeypatch.setattr(fused, "_module", lambda device: cuda)
    monkeypatch.setattr(cuda, "usable", lambda device: True)
    monkeypatch.setattr(cuda, "faults", {})
    with torch.no_grad():
        yield lambda form: monkeypatch.setattr(cuda, "FORMS", {"kl_step": form})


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
    assert not caplog.records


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
    assert len(caplog.records) == 1
    assert cause in caplog.text


def test_running_out_of_memory_is_no_fault_of_the_form(stand_in):
    def greedy(*arguments):
        raise torch.cuda.OutOfMemoryError

    stand_in(greedy)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        nmf.kl_step(*Sample().arguments("kl_step"))
    assert not cuda.faults
