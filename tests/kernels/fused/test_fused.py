"""The C++ forms. `make sanitize` runs this file under ASan and UBSan."""

import itertools
import multiprocessing
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SAMPLES, assert_matches_torch_form

from torchsep.kernels import fused
from torchsep.kernels.fused import cpu, cuda, samples
from torchsep.kernels.fused.samples import Sample, difference
from torchsep.kernels.spatial import demixing, prediction, wiener
from torchsep.kernels.spectral import nmf

pytestmark = pytest.mark.skipif(not cpu.instruction_sets(), reason=cpu.extension()[1])


def lengthened(sample):
    """With more frames than rows, so that the covariances have full rank."""
    return replace(sample, frames=sample.frames + 40, silent=0)


def projection(sample, channels):
    longer = lengthened(sample)
    return *replace(longer, channels=channels).demixed(), longer.prior[..., :1]


def row_each(sample):
    spectrum, state, gains = replace(sample, channels=sample.sources).demixed()
    return spectrum, state, gains * torch.eye(sample.sources).unsqueeze(-1)


def diagonal_projection(sample):
    longer = lengthened(sample)
    return *row_each(longer), longer.prior


def diagonal_factors(sample):
    _, state, gains = row_each(longer := lengthened(sample))
    return demixing.Rows(state.power, gains), *longer.factors, longer.weights, False


# Arguments that take another path through a kernel.
VARIANTS = {
    "MNMF in a room": ("multichannel_step", lambda x: ([(slice(None), x.room, None)], *x.factors)),
    "LGM in a room": ("lgm_step", lambda x: (x.room, x.prior)),
    "steady noise": ("multichannel_step", lambda x: (*x.arguments("multichannel_step"), True)),
    "three components": ("cluster_step", lambda x: (*x.clusters(2, 3), False)),
    "three components, guided": ("guided_step", lambda x: (*x.clusters(1, 3), *x.arguments("guided_step")[2:])),
    "one variance to a frame": ("iterative_projection", lambda x: projection(x, 2)),
    "four rows": ("iterative_projection", lambda x: projection(x, 4)),
    "seven rows": ("iterative_projection", lambda x: projection(x, 7)),
    "plain ILRMA": ("row_factor_step", lambda x: (x.rows, *x.factors, None, False)),
    "a row each": ("iterative_projection", diagonal_projection),
    "a row each, factors": ("row_factor_step", diagonal_factors),
    "WPE": ("delayed_prediction", lambda x: (x.heard(3), x.heard(3), x.weights * x.level, 3, 2, 0.03)),
    "a long filter": ("delayed_prediction", lambda x: (x.heard(2), x.heard(1), x.weights * x.level, 2, 19, 0.03)),
    "GMM": ("gsmm_iteration", lambda x: (*x.arguments("gsmm_iteration")[:-1], False)),
    "tempered": ("expect_blocked", lambda x: (*x.arguments("expect_blocked"), 3.0)),
    "chosen frames": (
        "clean_statistics",
        lambda x: (*x.arguments("clean_statistics")[:-1], False, x.positive(x.sources, x.frames)),
    ),
    "shared bases": ("kl_step", lambda x: (x.data.power, x.factors[0], x.factors[1][..., :1, :, :])),
    "strided": ("kl_step", lambda x: tuple(tensor.mT.contiguous().mT for tensor in x.arguments("kl_step"))),
    "conjugate view": ("scatter", lambda x: (x.heard(x.sources, 2).conj(),)),
    "no refinement": ("refined_mean", lambda x: (*x.arguments("refined_mean")[:-1], 0)),
    "unweighted": ("factor_statistics", lambda x: (*x.arguments("factor_statistics")[:-1], None)),
    "real part": ("local_covariance", lambda x: (x.heard(2), (1, 5), True)),
    "no reach": ("neighbour_sum", lambda x: (x.positive(4, 2, 3).round(), 0)),
    "short hop": ("windowed_spectra", lambda x: (x.signals(1), x.window, max(1, x.hop // 3), x.frames)),
}


@pytest.fixture(params=["avx512", "avx2", "portable", *{"portable16"} & set(cpu.instruction_sets())])
def instruction_set(request):
    if request.param not in cpu.instruction_sets():
        pytest.skip(f"this CPU has no {request.param}; `make sanitize` tests that width in other instructions")
    with fused.choosing(request.param):
        assert cpu.instruction_set() == request.param
        yield


def test_every_fusable_kernel_has_a_form_and_a_problem():
    assert set(fused.TORCH_FORMS) == {*cpu.FORMS, *cuda.FORMS} == set(samples.PROBLEMS)


@pytest.mark.parametrize("label", SAMPLES)
@pytest.mark.parametrize("name", cpu.FORMS)
def test_a_form_matches_the_torch_form(name, label, instruction_set):
    assert_matches_torch_form(cpu.FORMS[name], name, SAMPLES[label])


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_forms_variants_match_the_torch_form(variant, instruction_set):
    name, arguments = VARIANTS[variant]
    for sample in SAMPLES.values():
        assert_matches_torch_form(cpu.FORMS[name], name, sample, arguments)


def doubled(value):
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(doubled, value))
    return value.to(torch.promote_types(value.dtype, torch.float64)) if torch.is_tensor(value) else value


@pytest.mark.parametrize("name", cpu.IN_FLOAT64)
@torch.no_grad()
def test_a_form_in_float64_matches_to_that_precision(name, instruction_set, calls):
    others = [arguments for kernel, arguments in VARIANTS.values() if kernel == name]
    for problem, label in itertools.product([samples.PROBLEMS[name], *others], ["odd sizes", "whole tiles", "loud"]):
        with fused.choosing("torch"):
            arguments = doubled(problem(SAMPLES[label]))
            wanted = fused.TORCH_FORMS[name](*arguments)
        calls.clear()
        assert difference(getattr(demixing if hasattr(demixing, name) else prediction, name)(*arguments), wanted) < 1e-9
        assert len(calls) == 1


def test_the_comparison_notices_one_percent():
    with pytest.raises(AssertionError):
        assert_matches_torch_form(lambda spectra: 1.01 * cpu.scatter(spectra), "scatter", Sample())


@pytest.mark.parametrize("name", cpu.FORMS)
@torch.no_grad()
def test_threads_change_no_bit(name, monkeypatch):
    arguments, results = Sample(frames=75, bins=257).arguments(name), []
    for threads in (1, 2, 5):
        monkeypatch.setattr(cpu, "available_threads", lambda threads=threads: threads)
        results.append(cpu.FORMS[name](*arguments))
    assert difference(results[1:], [results[0]] * 2) == 0


@torch.no_grad()
def test_a_batch_equals_its_items():
    arguments = Sample((3,)).arguments("kl_step")
    for index, item in enumerate(zip(*nmf.kl_step(*arguments), strict=True)):
        assert difference(nmf.kl_step(*(tensor[index] for tensor in arguments)), item) == 0


@pytest.fixture
def calls(monkeypatch):
    seen, native = [], cpu._native
    monkeypatch.setattr(cpu, "_native", lambda kernel, *given: seen.append(kernel) or native(kernel, *given))
    return seen


def test_the_torch_form_runs_for_gradients_for_float64_and_on_request(calls):
    arguments = Sample().arguments("kl_step")
    assert nmf.kl_step(arguments[0].clone().requires_grad_(), *arguments[1:])[0].grad_fn
    with torch.no_grad():
        assert nmf.kl_step(*(tensor.double() for tensor in arguments))[0].dtype == torch.float64
        with fused.choosing("torch"):
            nmf.kl_step(*arguments)
        assert not calls
        nmf.kl_step(*arguments)
    assert calls == ["kl_bases", "kl_activations"]


@torch.no_grad()
def test_arguments_that_a_form_does_not_know_go_to_the_torch_form(calls):
    sample = Sample(sources=4)
    three_channels = sample.heard(3), sample.positive(3, 4, 1), sample.prior
    assert wiener.rank_one_images(*three_channels).isfinite().all()
    assert wiener.rank_one_images(*replace(sample, sources=17).arguments("rank_one_images")).isfinite().all()
    assert not calls


def door(**changed):
    target, activations, bases = (tensor.numpy() for tensor in Sample((), 2, 4, 6, 3).arguments("kl_step"))
    given = {"target": target, "activations": activations, "bases": bases, "out": np.empty_like(bases), "update": 1}
    arguments = tuple(change for name, value in given.items() for change in changed.get(name, lambda x: [x])(value))
    cpu.extension()[0].run("kl_bases", "portable", 1, arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": lambda x: [x.astype(float)]}, r"target\[btf\] must be float32"),
        ({"target": lambda x: [x[0]]}, "wrong number of axes"),
        ({"target": lambda x: [x[..., ::-1]]}, "contiguous"),
        ({"target": lambda x: [x[:, :0]]}, "empty"),
        ({"bases": lambda x: [x[..., :5].copy()]}, r"bases\[bkf\] has the wrong shape"),
        ({"out": lambda x: [x[:1]]}, r">out\[bkf\] has the wrong shape"),
        ({"out": lambda x: [np.broadcast_to(x, x.shape)]}, "read-only"),
        ({"out": lambda x: [None]}, "NoneType"),
        ({"update": lambda x: []}, "too few"),
        ({"update": lambda x: [x, x]}, "too many"),
        ({"update": lambda x: ["yes"]}, "str"),
    ],
)
def test_the_extension_refuses_arrays_that_do_not_fit_a_signature(change, message):
    door()
    with pytest.raises((ValueError, TypeError), match=message):
        door(**change)


@pytest.mark.parametrize("hop", [0, -3, 0.5, float("nan")])
def test_the_extension_refuses_numbers_that_would_leave_an_array(hop):
    signal, window, spectrum = (np.zeros(shape, "f4") for shape in ((1, 64), 16, (1, 4, 9, 2)))
    with pytest.raises(ValueError, match="hop"):
        cpu.extension()[0].run("analyse", "portable", 1, (signal, window, spectrum, hop))


def test_unknown_kernels_and_instruction_sets_are_refused():
    for name, instructions in (("kl_bases", "sve"), ("nothing", "portable")):
        with pytest.raises(ValueError, match="no such kernel"):
            cpu.extension()[0].run(name, instructions, 1, ())


def test_other_threads_run_while_a_fused_kernel_does():
    """With switching off, the watcher can only see a half-written result if the kernel lets go of the GIL."""
    target, activations, bases = (tensor.numpy() for tensor in Sample((), 8, 400, 1025, 32).arguments("kl_step"))
    out, seen, done = np.zeros_like(activations), threading.Event(), threading.Event()

    def watch():
        while not done.wait(0.0002):
            if out[0, 0, 0] and not out[-1, -1, -1]:
                seen.set()

    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    watcher.start()
    sys.setswitchinterval(1000)
    try:
        for _ in range(200):
            out[0, 0, 0] = out[-1, -1, -1] = 0
            cpu.extension()[0].run("kl_activations", "portable", 1, (target, activations, bases, out, 0))
            if seen.is_set():
                break
    finally:
        sys.setswitchinterval(interval)
        done.set()
        watcher.join()
    assert seen.is_set()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_threads_of_its_own():
    target, activations, bases = (tensor.numpy() for tensor in Sample((), frames=99).arguments("kl_step"))
    out = np.empty_like(activations)
    work = partial(cpu.extension()[0].run, "kl_activations", "portable", 3, (target, activations, bases, out, 0))
    work()
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_the_extension_calls_no_aligned_new_which_older_macos_lacks():
    assert b"align_val_t" not in Path(cpu.extension()[0].__file__).read_bytes()
