import os
import shutil
import subprocess
import sys
from functools import partial

import pytest
import torch
from helpers import RATE, band, pan, plan_of

import torchsep
from torchsep.kernels import fused
from torchsep.kernels.fused import cpu
from torchsep.kernels.spectral import gsmm
from torchsep.runtime.compiler import can_compile


@pytest.mark.parametrize(
    ("minutes", "method", "setting", "compiles"),
    [
        (0.2, "lgm-gsmm", "auto", False),
        (0.2, "lgm-gsmm", "true", True),
        (2, "lgm-gsmm", "auto", True),
        (2, "lgm-gsmm", "false", False),
        (2, "lgm-nmf", "auto", False),
    ],
)
def test_auto_compiles_long_jobs_only(minutes, method, setting, compiles):
    overrides = [f"compile={setting}", *["gsmm.states=200"] * (method == "lgm-gsmm")]
    plan = partial(plan_of, torch.zeros(2, int(60 * minutes * RATE)), RATE, method, overrides, mixing=pan(15, 45, 75))
    with fused.choosing("torch"):
        assert plan().compile is compiles
    if cpu.instruction_sets():  # which are faster than what the compiler makes
        assert plan().compile is (setting == "true")


@pytest.mark.skipif(not shutil.which("g++"), reason="there is no C++ compiler")
def test_compiled_equals_uncompiled(monkeypatch):
    def run(flag):
        gains, overrides = pan(15, 45, 75), ["dtype=float64", f"compile={flag}"]
        return torchsep.separate(band(gains).sum(0), RATE, "lgm-gsmm", mixing=gains, overrides=overrides).images

    uncompiled = run("false")
    monkeypatch.delattr(gsmm, "expect_blocked")
    torch.testing.assert_close(run("true"), uncompiled)
    assert can_compile(gsmm.expect_compiled)


def test_works_without_a_compiler(tmp_path):
    program = (
        "import torch, torchsep; audio = torch.randn(2, 4000, generator=torch.manual_seed(0));"
        "a, b = (torchsep.separate(audio, 8000, 'lgm-gsmm', n_sources=3, device='cpu', overrides=[f'compile={flag}'])"
        " for flag in ('true', 'false')); print(torch.equal(a.images, b.images))"
    )
    bare = {"PATH": str(tmp_path), "CXX": str(tmp_path / "missing"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=os.environ | bare, capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr
    assert done.stderr.count("kernels run uncompiled") == 1
