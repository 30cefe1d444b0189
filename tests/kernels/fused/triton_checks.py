"""Run by test_triton.py in a process of its own, since Triton reads TRITON_INTERPRET when a kernel is defined."""

import json
import sys
from dataclasses import replace
from types import SimpleNamespace

import torch
from helpers import QUICK, RATE, SAMPLES, assert_matches_torch_form, band, pan

import torchsep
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


def without_weights_or_bins(sample):
    *others, prior, _ = sample.arguments("iterative_projection")
    return *others, prior[..., :1], None


def interpret():
    variants = {
        "multichannel_step": lambda sample: ([(slice(None), sample.room, None)], *sample.factors, True),
        "row_factor_step": lambda sample: (*sample.arguments("row_factor_step")[:3], None, False),
        "gain_slopes": lambda sample: (*sample.arguments("gain_slopes")[:2], None),
        "lgm_step": lambda sample: (sample.room, sample.prior),
        "factor_statistics": lambda sample: (*sample.arguments("factor_statistics")[:-1], None),
        "expect_blocked": lambda sample: (*sample.arguments("expect_blocked")[:-1], False, 3.0),
    }
    for name, form in cuda.FORMS.items():
        if name == "iterative_projection":  # it has a program for each bin, and each solves for every row
            for sample in (replace(sample, bins=3) for sample in MANY):
                assert_matches_torch_form(form, name, sample)
            assert_matches_torch_form(form, name, replace(FEW[1], bins=3), without_weights_or_bins)
            continue
        for sample in FEW if name in ("activation_step", "expect_blocked") else MANY:
            assert_matches_torch_form(form, name, sample)
        if name in variants:
            assert_matches_torch_form(form, name, SAMPLES["some silence"], variants[name])
    assert cuda.fault("kl_step", torch.device("cpu")) == ""
    print(json.dumps(list(cuda.FORMS)))


class NoDriver:
    """As much of Triton's driver as its JIT needs to build for a card that is not there."""

    def __init__(self, capability):
        from triton.backends.compiler import GPUTarget

        self.target = GPUTarget("cuda", capability, 32)

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0


def building_for(capability):
    """Makes every launch a build by the real JIT. Returns the builds by their hash, as they come."""
    import triton

    triton.runtime.driver.set_active(NoDriver(capability))
    built = {}

    def build(name, programs, *arguments, **options):
        kernel = getattr(cuda.kernels()[0], name).warmup(*arguments, grid=(programs,), **options)
        assert kernel.asm["cubin"]
        assert "tf32" not in kernel.asm["ptx"]
        built[kernel.hash] = name, kernel.metadata.shared

    cuda.launch = build
    return built


def build_largest(capability):
    """Each form at the largest tiles that it accepts. Prints each kernel's most bytes of shared memory."""
    built, small = building_for(capability), Sample((), frames=3, bins=5, channels=cuda.MOST_CHANNELS)
    most_sources = replace(small, sources=cuda.MOST_SOURCES, rank=cuda.MOST_COMPONENTS // cuda.MOST_SOURCES)
    most_rank = replace(small, sources=cuda.MOST_COMPONENTS // cuda.MOST_RANK, rank=cuda.MOST_RANK)
    for name, form in cuda.FORMS.items():
        tiles = cuda.TILES[name](*most_rank.arguments(name))[1]
        for sample in [most_sources] * ("sources" in tiles) + [most_rank] * ("rank" in tiles or not tiles):
            form(*sample.arguments(name))
    print(
        json.dumps({name: max(size for other, size in built.values() if other == name) for name, _ in built.values()})
    )


def build_panned():
    """Prints the kernels that a first `panned` call builds, with their trials."""
    built = building_for(80)

    def run(name, arguments, options, device):
        if name in cuda.FORMS:
            trial = Sample(**cuda.TILES[name](*arguments, **options)[1]).arguments(name)
            cuda.FORMS[name](*trial)
            cuda.FORMS[name](*arguments, **options)

    fused._module = lambda device: SimpleNamespace(run=run, usable=lambda device: True, FORMS=cuda.FORMS, IN_FLOAT64=())
    with fused.choosing("auto"):
        torchsep.separate(band(pan(15, 45, 75)).sum(0), RATE, "panned", n_sources=3, overrides=QUICK)
    print(json.dumps([name for name, _ in built.values()]))


if __name__ == "__main__":
    with torch.no_grad(), fused.choosing("torch"):
        {"interpret": interpret, "panned": build_panned}.get(sys.argv[1], lambda: build_largest(int(sys.argv[1])))()
