"""What `separate` and `train` offer a program: layers as objects or configs, fitted models, arrays and progress."""

import dataclasses
import subprocess
import sys
import threading

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, band, pan, run, solo, talk
from hydra.utils import instantiate
from omegaconf import OmegaConf

import torchsep
from torchsep import CancelledError, ConfigError, InputError, functional, layers, models
from torchsep.config.method import make_method

GAINS = pan(15, 45, 75)
MIXTURE = band(GAINS, 1).sum(0)


def separate(method, *overrides, **given):
    return torchsep.separate(MIXTURE, RATE, method, mixing=GAINS, overrides=overrides, **given)


def test_objects_mappings_and_configs_give_what_the_name_does():
    wanted, entries = separate("lgm-gsmm", "gsmm.states=3"), ["lgm", {"layer": "gsmm", "states": 3}]
    config = OmegaConf.create({"states": 3, "ours": {"layers": ["lgm", {"layer": "gsmm", "states": "${states}"}]}})
    made = instantiate(
        [
            {"_target_": "torchsep.layers.LgmLayer", "neighbourhood": [3, 3]},
            {"_target_": "torchsep.layers.GsmmLayer", "states": 3},
        ]
    )
    objects = layers.LgmLayer(), layers.GsmmLayer(states=np.int64(3))
    for method in (entries, objects, {"layers": entries}, config.ours, config.ours.layers, made, wanted.config):
        result = separate(method)
        assert result.method == "lgm-gsmm"
        assert torch.equal(result.images, wanted.images)
    assert torch.equal(separate([layers.LgmLayer(), layers.GsmmLayer()], "gsmm.states=3").images, wanted.images)
    assert separate(layers.DuetLayer()).method == separate({"layer": "duet"}).method == "duet"
    nested = {"_target_": "torchsep.layers.FusionLayer", "members": [{"_target_": "torchsep.layers.LgmLayer"}]}
    assert separate(instantiate({"layers": ["duet", nested]})).method == "duet-fusion"
    assert entries == ["lgm", {"layer": "gsmm", "states": 3}]


def test_a_layer_without_a_name_may_hold_a_network():
    @dataclasses.dataclass(frozen=True)
    class Neural(layers.Layer):
        network: torch.nn.Module

        def apply(self, mixture, estimate, fitting):
            return layers.Outcome(mixture.posterior(self.network(estimate.prior)))

    stack = [layers.LgmLayer(), layers.FusionLayer(members=[Neural(torch.nn.Identity())], windows=[1])]
    assert (separate(stack).images - separate("lgm").images).abs().max() < 0.05 * np.abs(MIXTURE).max()
    with pytest.raises(ConfigError, match="unknown method"):
        separate("lgm-neural")


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ([], "one or more layers"),
        ([layers.LgmLayer], r"as in LgmLayer\(\)"),
        (3, "a layer is a name"),
        ({"layer_list": []}, "layers"),
        (OmegaConf.create({"layers": "???"}), "cannot read"),
    ],
)
def test_a_wrong_method_is_named(method, message):
    with pytest.raises(ConfigError, match=message):
        separate(method)


def test_an_option_is_set_by_the_methods_name():
    assert make_method("nmf", ["nmf.iterations=7"]).layers[0].iterations == 7
    assert make_method("gmm-mmse", ["gmm-mmse.temperature=3"]).layers[0].temperature == 3
    assert {member.rank for top in make_method("panned", ["panned.rank=5"]).layers for member in top.inner()} == {5}
    # A layer of that name comes first, as it did before methods' names counted.
    opener, last = make_method("full-rank", ["full-rank.iterations=7", "full-rank.restarts=2"]).layers
    assert (opener.iterations, opener.restarts, last.iterations) == (0, 2, 7)
    for name in ("auto", "lgm"):
        result = torchsep.separate(MIXTURE, RATE, mixing=GAINS[:, :2], overrides=[f"{name}.iterations=2"])
        assert result.log_likelihoods["0.lgm"].shape == (2,)
    with pytest.raises(ConfigError, match="unknown nmf option 'iteration'; did you mean 'iterations'"):
        make_method("nmf", ["nmf.iteration=7"])
    with pytest.raises(ConfigError, match=r"the method is room; write room\.rank"):
        make_method("room", ["panned.rank=7"])


def test_methods_lists_a_few_and_explains_each(capsys):
    def printed(*words):
        assert run("methods", *words) == 0
        return capsys.readouterr().out

    assert "lgm-gsmm-gsmm" not in printed()
    assert "lgm-gsmm-gsmm" in printed("--all")
    text = " ".join(printed("panned").split())
    assert "mnmf (method.layers.2.members.1): Fits an" in text
    assert "rank 16 Components for each source" in text
    assert "picks" in printed("auto")
    assert "states 8" in " ".join(printed("gsmm").split())
    assert run("methods", "paned") == 2
    assert "did you mean 'panned'" in capsys.readouterr().err


def test_the_last_model_is_the_one_that_made_the_stems():
    result = torchsep.separate(
        np.stack([MIXTURE, 5 * MIXTURE]), RATE, "lgm-gsmm-nmf-mnmf", mixing=GAINS, overrides=["mnmf.iterations=3"]
    )
    assert result.models.keys() == result.log_likelihoods.keys()
    assert [type(model) for model in result.models.values()] == [models.LGM, models.GSMM, models.NMF, models.MNMF]
    assert result.models["1.gsmm"].spectra.shape == (2, 3, 8, 513)
    spectra = result.models["3.mnmf"].posteriors(functional.stft(MIXTURE.astype("f4"), 1024)).mean
    torch.testing.assert_close(functional.istft(spectra, RATE)[0], result.images[0], atol=1e-4, rtol=0)


def test_models_follow_their_stems_when_the_order_changes():
    @dataclasses.dataclass(frozen=True)
    class Mirror(layers.Layer):
        """It leaves the sources right to left, so that the pipeline must turn them."""

        def apply(self, mixture, estimate, fitting):
            mirrored = mixture.placed(mixture.positions.reordered(order := torch.tensor([2, 1, 0])))
            return layers.Outcome(mirrored.posterior(estimate.prior[order]), mixture=mirrored, order=order)

    audio = talk(seconds=2).sum(0)
    plain, turned = (
        torchsep.separate(audio, RATE, ["ild-ipd", "gmm", *last], n_sources=3) for last in ([], [Mirror()])
    )
    torch.testing.assert_close(turned.images, plain.images, atol=1e-3, rtol=0)
    assert torch.equal(turned.models["1.gmm"].spectra, plain.models["1.gmm"].spectra)
    assert torch.equal(turned.models["0.ild-ipd"].shapes, plain.models["0.ild-ipd"].shapes)


def test_every_block_keeps_its_models():
    result = torchsep.separate(band(GAINS, 4).sum(0), RATE, "lgm-gmm", mixing=GAINS, overrides=["block_seconds=1"])
    spans = list(result.block_models)
    assert (len(spans), spans[0][0], spans[-1][1]) == (4, 0, 4)
    assert result.models is result.block_models[spans[0]]
    assert not torch.equal(*(result.block_models[span]["1.gmm"].spectra for span in spans[:2]))


@pytest.mark.parametrize("kind", ["gmm", "nmf"])
def test_arrays_train_as_their_files_do(kind, tmp_path):
    waves = [solo("piano", 1).astype("f4"), np.stack([solo("piano", 2)] * 2).astype("f4")]
    for index, wave in enumerate(waves):
        soundfile.write(tmp_path / f"{index}.wav", wave.T, RATE, "FLOAT")
    settings = {"model": kind, "overrides": ["model.iterations=3"]}
    wanted = torchsep.train(tmp_path, **settings)
    for given in ([waves[0], torch.from_numpy(waves[1])], [tmp_path / "0.wav", waves[1]]):
        model = torchsep.train(given, sample_rate=RATE, **settings)
        assert torch.equal(model.codebooks[0].spectra, wanted.codebooks[0].spectra)
    model = torchsep.train(waves[0], sample_rate=RATE, **settings)
    result = torchsep.separate(MIXTURE, RATE, models=[model, model])
    assert result.names == ["source", "source-2"]
    assert all(len(pair) == 2 for pair in result.models.values())


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ([np.ones(99)], {}, "arrays have no rate"),
        ([np.ones((999, 2))], {"sample_rate": RATE}, "transpose it"),
        ([np.zeros(999), np.full(999, np.nan)], {"sample_rate": RATE}, "nothing to train on"),
        ([0.5, 0.2], {"sample_rate": RATE}, r"shaped \(sample,\) or"),
        ([MIXTURE], {"sample_rate": RATE, "model": "mask-net"}, "learns from files"),
    ],
)
def test_wrong_arrays_are_named(given, options, message):
    with pytest.raises(InputError, match=message):
        torchsep.train(given, **options)


WORK = {
    "whole": lambda progress: separate("ild-ipd-gmm", progress=progress),
    "blocks": lambda progress: torchsep.separate(
        talk().sum(0), RATE, "ild-ipd", n_sources=3, overrides=["block_seconds=1"], progress=progress
    ),
    "no steps": lambda progress: torchsep.separate(MIXTURE, RATE, "hpss", progress=progress),
    "training": lambda progress: torchsep.train(solo("piano", 1), "gmm", sample_rate=RATE, progress=progress),
}


@pytest.mark.parametrize("work", WORK)
def test_progress_runs_from_nothing_to_all_and_can_cancel(work, two_threads):
    calls, threads = [], threading.active_count()
    WORK[work](lambda *counts: calls.append(counts))
    done, totals = zip(*calls, strict=True)
    assert (done[0], list(done), {*totals}, done.count(totals[0])) == (0, sorted(done), {done[-1]}, 1)
    half, calls = (len(calls) - 1) // 2, []
    with pytest.raises(CancelledError):
        WORK[work](lambda done, _: calls.append(done) or done < half)
    assert calls == list(range(half + 1))
    with pytest.raises(ZeroDivisionError):
        WORK[work](lambda done, _: 1 / (half - done))
    assert threading.active_count() == threads


def test_the_default_methods_import_nothing_heavy():
    """SymPy alone, which some of torch's helpers load, takes longer than a short separation."""
    script = """if True:
        import sys, numpy as np, torchsep
        rng = np.random.default_rng(0)
        sources = rng.standard_normal((3, 28_000)) * (rng.random((3, 20)) ** 4).repeat(1400, 1)
        stereo, array = (rng.random((channels, 3)) @ sources for channels in (2, 4))
        for audio, method, count in (
            *((stereo, method, None) for method in ("auto", "room", "voice")),
            *((stereo, method, 3) for method in ("panned", "panned-fast", "lgm-gsmm")),
            (array, "array", 3),
        ):
            torchsep.separate(audio, 8000, method, n_sources=count)
        torchsep.separate(stereo, 8000, estimates=np.stack([0.3 * stereo, 0.7 * stereo]))
        torchsep.separate(stereo, 8000, models=[torchsep.train(source, sample_rate=8000) for source in sources[:2]])
        print(*sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    heavy = {"sympy", "scipy", "matplotlib", "torchaudio", "hydra", "av", "torch._dynamo", "torch._inductor"}
    assert "torch" in done.stdout.split()
    assert not heavy & set(done.stdout.split())


def test_a_decoupled_layer_may_return_a_module_as_its_model():
    class Scale(torchsep.layers.Decoupled):
        def fit(self, observed, noise, fitting):
            return observed + noise, torch.nn.Identity()

    result = torchsep.separate(band(pan(15, 45, 75), 1).sum(0), RATE, ["duet", Scale()], n_sources=3)
    assert isinstance(result.models["1.scale"], torch.nn.Identity)
