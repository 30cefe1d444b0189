"""Run by test_triton.py in a process of its own, since Triton reads TRITON_INTERPRET when a kernel is defined."""

import inspect
import sys

import torch
from helpers import SAMPLES, assert_matches_torch_form

from torchsep.kernels import fused
from torchsep.kernels.fused import cuda, samples

# The interpreter is slow, and two of the forms share all their kernels with others.
FEW = "the least", "some silence"
MANY = *FEW, "whole tiles", "two batch axes", "silence", "quiet", "loud"


def interpret():
    variants = {
        "multichannel_step": lambda own: ([(slice(None), own.room, None)], *own.factors),
        "expect_blocked": lambda own: (*own.arguments("expect_blocked")[:-1], False, 3.0),
    }
    for name, form in cuda.FORMS.items():
        for sample in (SAMPLES[label] for label in (FEW if name in ("activation_step", "expect_blocked") else MANY)):
            assert_matches_torch_form(form, name, sample, variants[name] if name == "expect_blocked" else None)
        if name == "multichannel_step":
            assert_matches_torch_form(form, name, SAMPLES["some silence"], variants[name])
        assert cuda.fault(name, torch.device("cpu")) == ""  # on odd sizes, with a batch
        print(name)


def build(capability):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    def compiling(name, programs, *arguments, **sizes):
        kernel = getattr(cuda.kernels()[0], name)
        types = ["*fp32" if torch.is_tensor(own) else "fp32" if isinstance(own, float) else "i32" for own in arguments]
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
        form(*samples.Sample(rank=24).arguments(name))


if __name__ == "__main__":
    with torch.no_grad(), fused.choosing("torch"):
        interpret() if sys.argv[1] == "interpret" else build(int(sys.argv[1]))
