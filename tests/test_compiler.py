import os
import shutil
import subprocess
import sys

import pytest
import torch
from helpers import RATE, band, pan

import torchsep
from torchsep.compiler import can_compile, worth_compiling
from torchsep.kernels import gsmm


def test_auto_compiles_long_jobs_only():
    cpu, ten_seconds = torch.device("cpu"), 3 * 158 * 1025 * 8 * 40
    assert not worth_compiling("auto", ten_seconds, cpu)
    assert worth_compiling("auto", 360 * ten_seconds, cpu)
    assert worth_compiling(True, 1, cpu)
    assert not worth_compiling(False, 1e20, cpu)


@pytest.mark.skipif(not shutil.which("g++"), reason="there is no C++ compiler")
def test_compiled_equals_uncompiled(monkeypatch):
    def run(flag):
        gains, overrides = pan(15, 45, 75), ["dtype=float64", f"compile={flag}"]
        return torchsep.separate(band(gains).sum(0), RATE, "lgm-gsmm", mixing=gains, overrides=overrides).images

    uncompiled = run("false")
    monkeypatch.delattr(gsmm, "expect_blocked")
    torch.testing.assert_close(run("true"), uncompiled)
    assert can_compile(gsmm.expect_fused)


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
