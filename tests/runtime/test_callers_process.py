"""torchsep works whatever the caller's process has set, and leaves nothing in it."""

import gc
import multiprocessing
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from gpu.test_layers_on_a_card import STACKS, shortened, survey_models
from gpu.test_training_on_a_card import NETWORKS, SMALL, TINY, assert_near, folders  # noqa: F401
from helpers import RATE, STORED, meeting, produced, song, talk
from media import mux, noise

import torchsep
from torchsep.config.catalogue import builtin


@contextmanager
def odd_defaults():
    """The meta device holds no values, so whatever is made there by mistake fails."""
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


def assert_same_stems(audio, method="auto", **given):
    with odd_defaults():
        found = torchsep.separate(audio, RATE, method, **given).images
    wanted = torchsep.separate(audio, RATE, method, **given).images
    assert (found.dtype, found.device) == (wanted.dtype, wanted.device)
    assert (found - wanted).norm() < 1e-3 * wanted.norm()


@pytest.mark.parametrize("stack", STACKS, ids=lambda stack: stack[2][:40])
def test_every_layer_gives_the_same_stems_under_other_defaults(stack, tmp_path):
    channels, count, entries = stack
    model = STORED / f"version-{3 if entries.startswith(('max-hmm', 'nmf-loudness')) else 1}.safetensors"
    audio = talk(channels=max(channels, 2), seconds=1).sum(0)[:channels]
    models = survey_models(entries, tmp_path) or [model] * count or None
    assert_same_stems(audio, shortened(entries), models=models, n_sources=max(count, 2))


@pytest.mark.parametrize(
    "make", [lambda: talk(seconds=2).sum(0), lambda: produced(0, 3).sum(0), lambda: meeting((7, 6))[1]]
)
def test_auto_hears_the_same_under_other_defaults(make):
    assert_same_stems(make())


@pytest.mark.parametrize("kind", builtin("model"))
def test_every_trainer_learns_the_same_under_other_defaults(kind, folders):  # noqa: F811
    folder = NETWORKS.get(kind, "songs" if kind == "segmenter" else "piano")
    settings = [*TINY, f"sample_rate={RATE}"] if kind in NETWORKS else SMALL
    with odd_defaults():
        found = torchsep.train(folders / folder, kind, overrides=settings)
    wanted = torchsep.train(folders / folder, kind, overrides=settings)
    assert {x.dtype for x in found.parts[0].stored()[1].values()} == {
        x.dtype for x in wanted.parts[0].stored()[1].values()
    }
    if kind not in NETWORKS:  # whose first weights torch draws in the default precision
        assert_near(found, wanted, 1e-3)


def threads():
    return len(list(Path("/proc/self/task").iterdir()))


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="only Linux lists a process's threads there")
def test_no_thread_outlives_a_call_and_a_forked_child_works(tmp_path, two_threads):
    def work():
        torchsep.train(path, "gmm", overrides=SMALL)
        torchsep.separate(song(0, 2).sum(0), RATE, "voice")

    path = mux(tmp_path / "a.m4a", "ipod", "aac", noise(1))
    gc.collect()
    before = threads()
    gc.disable()
    try:
        work()
        assert threads() <= before
        (child := multiprocessing.get_context("fork").Process(target=work, daemon=True)).start()
    finally:
        gc.enable()
    child.join(120)
    child.kill()
    assert child.exitcode == 0
