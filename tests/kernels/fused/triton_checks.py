"""Run by test_triton.py in a process of its own, since Triton reads TRITON_INTERPRET when a kernel is defined."""

import inspect
import sys
from dataclasses import replace

import torch
from helpers import SAMPLES, assert_matches_torch_form

from torchsep.kernels import fused
from torchsep.kernels.fused import cuda
from torchsep.kernels.fused.samples import Sample

# The interpreter is slow, so these have few programs. Two forms share all their kernels with others.
FEW = [SAMPLES["the least"], Sample((), 3, 19, 35, silent=4)]
MANY = [
    *FEW,
    Sample((2, 1), 2, 16, 32, 16),
    *(replace(FEW[0], **odd) for odd in ({"silent": 2}, {"level": 1e-8}, {"level": 1e8})),
]


def interpret():
    variants = {
        "multichannel_step": lambda sample: ([(slice(None), sample.room, None)], *sample.factors),
        "lgm_step": lambda sample: (sample.room, sample.prior),
        "factor_statistics": lambda sample: (*sample.arguments("factor_statistics")[:-1], None),
        "expect_blocked": lambda sample: (*sample.arguments("expect_blocked")[:-1], False, 3.0),
    }
    for name, form in cuda.FORMS.items():
        for sample in FEW if name in ("activation_step", "expect_blocked") else MANY:
            assert_matches_torch_form(form, name, sample)
        if name in variants:
            assert_matches_torch_form(form, name, SAMPLES["some silence"], variants[name])
        assert cuda.fault(name, torch.device("cpu")) == ""
        print(name, flush=True)


def build(capability):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    def compiling(name, programs, *arguments, **sizes):
        kernel = getattr(cuda.kernels()[0], name)
        types = [
            "*fp32" if torch.is_tensor(argument) else "fp32" if isinstance(argument, float) else "i32"
            for argument in arguments
        ]
        signature = dict(zip(inspect.signature(kernel.fn).parameters, types, strict=False)) | dict.fromkeys(
            sizes, "constexpr"
        )
        built = triton.compile(ASTSource(kernel, signature, sizes), target=GPUTarget("cuda", capability, 32))
        assert built.asm["cubin"]
        assert "tf32" not in built.asm["ptx"]
        assert built.metadata.shared <= 64 * 1024, "more shared memory than sm_75 has"
        print(name)

    cuda.launch = compiling
    for name, form in cuda.FORMS.items():
        form(*Sample(rank=24).arguments(name))


if __name__ == "__main__":
    with torch.no_grad(), fused.choosing("torch"):
        interpret() if sys.argv[1] == "interpret" else build(int(sys.argv[1]))
