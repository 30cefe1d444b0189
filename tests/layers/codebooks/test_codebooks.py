"""Separating with trained models, through the public interface."""

import functools
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, assert_rises, pan, sdr, solo, write_corpus
from scipy.signal import resample_poly

import torchsep
from torchsep import ConfigError, InputError
from torchsep.cli.main import main

NAMES = ("piano", "drums")
METHODS = "gmm-map gmm-mmse gmm-adapted gsmm-map gsmm-mmse gsmm-soft gsmm-freq gsmm-psd ar-ml ar-mmse1 ar-mmse2 nmf"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")

    @functools.cache
    def one(name, kind, overrides):
        small = ["model.states=24", "model.iterations=8"] if kind == "auto" else ["model.states=8"]
        return torchsep.train(write_corpus(folder, name), kind, overrides=[f"sample_rate={RATE}", *small, *overrides])

    return lambda kind, *overrides, names=NAMES: [one(name, kind, overrides) for name in names]


def images(names=NAMES, seconds=2.5):
    return np.stack([0.1 * solo(name, 0)[None, : int(seconds * RATE)] for name in names])


def run(method, models, *overrides, truth=None, rate=RATE, **given):
    truth = images() if truth is None else truth
    result = torchsep.separate(truth.sum(0), rate, method, models=models, overrides=overrides, **given)
    np.testing.assert_allclose(result.images.sum(0).cpu(), truth.sum(0), atol=2e-6)
    return result, sdr(truth, result.images).mean()


@pytest.mark.parametrize("method", METHODS.split())
def test_every_method_of_the_thesis_separates(method, trained):
    result, score = run(method, trained(method.split("-")[0]))
    assert (result.method, result.names) == (method, list(NAMES))
    assert score > {"gsmm-freq": 5, "gsmm-psd": 3.5}.get(method, 7)  # half the mixture scores 3


@pytest.mark.parametrize(
    ("kind", "method"),
    [("auto", "codebooks"), ("gmm", "gmm-adapted"), ("gsmm", "gsmm-soft"), ("ar", "gsmm-soft"), ("nmf", "nmf")],
)
def test_auto_suits_the_models_and_one_model_is_enough(kind, method, trained):
    result, score = run("auto", trained(kind))
    assert result.method == method
    assert score > (12 if kind == "auto" else 7)
    result, score = run("auto", trained(kind)[1:], truth=images()[::-1], n_sources=2)
    assert result.names == ["drums", "rest"]
    assert score > 7


@pytest.mark.parametrize("kind", ["gsmm", "ar"])
@pytest.mark.parametrize(
    ("method", "neutral", "active"),
    [
        ("gsmm-freq", "thresholds=[0,0] weights=[1,1]", "weighting=linear"),
        ("gsmm-freq", "weighting=mean emphasis=0", "weighting=mean"),
        ("gsmm-freq", "weighting=learned emphasis=0", "weighting=learned"),
        ("gsmm-psd", "gamma=0", "gamma=1e-3"),
        ("gsmm-psd", "distance=is gamma=0", "distance=is gamma=1e-3"),
    ],
)
def test_the_generalised_costs_reduce_to_gsmm_map(kind, method, neutral, active, trained):
    def stems(name, settings=""):
        overrides = [f"scaled.{setting}" for setting in settings.split()]
        return run(name, trained(kind), "dtype=float64", *overrides, truth=images(seconds=1))[0].images

    torch.testing.assert_close(stems(method, neutral), stems("gsmm-map"))
    assert (stems(method, active) - stems("gsmm-map")).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("method", "training", "decoding"),
    [
        ("gmm-mmse", "", "factorial.hmm=true"),
        ("gmm-mmse", "", "factorial.hmm=true factorial.exact_states=0 factorial.rounds=1"),
        ("nmf", "model.cost=is model.floor=0.01", ""),
        ("nmf", "model.cost=frobenius model.scale=magnitude", ""),
        ("nmf", "model.lags=3", ""),
        ("nmf", "model.sparsity=1 model.continuity=1", ""),
        ("nmf", "", "bases.continuity=10"),
        ("nmf", "", "bases.weighting=learned"),
    ],
)
def test_the_extensions_take_effect_and_still_separate(method, training, decoding, trained):
    kind = method.split("-")[0]
    result, score = run(method, trained(kind, *training.split()), *decoding.split())
    assert score > 6
    assert (result.images - run(method, trained(kind))[0].images).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("method", "layer"), [("gmm-mmse", "factorial"), ("gsmm-map", "scaled"), ("ar-mmse1", "scaled")]
)
def test_three_models_exactly_and_a_source_at_a_time(method, layer, trained):
    names = ("piano", "drums", "flute")
    models, truth = trained(method.split("-")[0], names=names), images(names, 1.5)
    exact, best = run(method, models, truth=truth)
    decoupled, score = run(method, models, f"{layer}.exact_states=100", truth=truth)
    assert not torch.equal(exact.images, decoupled.images)
    assert min(best, score) > 5
    assert score > best - 1.5


def test_adaptation_raises_the_likelihood_and_mends_a_wrong_balance(trained):
    truth = images() * np.array([0.1, 1])[:, None, None]
    result, adapted = run("gmm-mmse", trained("gmm"), "factorial.rounds=8", "dtype=float64", truth=truth)
    assert_rises(result.log_likelihoods["0.factorial"])
    assert adapted > run("gmm-mmse", trained("gmm"), truth=truth)[1] + 1


@pytest.mark.parametrize(("kind", "count"), [("auto", 2), ("gmm", 2), ("gsmm", 2), ("ar", 1), ("nmf", 1)])
def test_level_does_not_matter_and_a_batch_equals_its_items(kind, count, trained):
    mixture = images(seconds=2).sum(0)
    first, second = mixture[:, :RATE], mixture[:, RATE:]

    def stems(audio):
        return torchsep.separate(audio, RATE, models=trained(kind)[:count], overrides=["dtype=float64"]).images

    batch = stems(np.stack([first * 1e-6, second, 0 * first]))
    torch.testing.assert_close(batch[0] * 1e6, stems(first))
    torch.testing.assert_close(batch[1], stems(second))
    assert not batch[2].any()


@pytest.mark.parametrize("rate", [6000, 22_050, 44_101])
def test_other_rates_and_channels_separate_as_well(rate, trained):
    _, native = run("auto", trained("auto"))
    truth = resample_poly(images(), round(rate, -1), RATE, axis=-1) * np.array([1, -1, 0.5])[:, None]
    assert run("auto", trained("auto"), truth=truth, rate=rate)[1] > native - 1


def test_sound_above_the_models_band_goes_to_its_source(trained):
    truth = np.stack([0.1 * solo(name, 0, 22_050)[None, :50_000] for name in NAMES])
    result, _ = run("auto", trained("auto"), truth=truth, rate=22_050)
    high = np.fft.rfftfreq(50_000, 1 / 22_050) > 5000
    true, found = (np.fft.rfft(x[1, 0])[high] for x in (truth, result.images.cpu().numpy()))
    assert (abs(true - found) ** 2).sum() < 0.05 * (abs(true) ** 2).sum()


def test_an_offset_and_long_silence_do_no_harm(trained):
    _, plain = run("gmm-mmse", trained("gmm"))
    assert run("gmm-mmse", trained("gmm"), truth=np.pad(images(), [(0, 0), (0, 0), (0, 20 * RATE)]))[1] > plain - 0.3
    shifted = torchsep.separate(images().sum(0) + 0.5, RATE, "gmm-mmse", models=trained("gmm")).images - 0.25
    assert sdr(images(), shifted).mean() > plain - 0.3


@pytest.mark.parametrize("kind", ["gsmm", "nmf"])
def test_models_as_priors_name_the_sources_of_a_stereo_mix(kind, trained):
    names, gains = ("flute", "piano", "drums"), pan(75, 15, 45)
    truth, models = gains.T[:, :, None] * images(names), trained(kind, names=names)
    baseline = sdr(truth, torchsep.separate(truth.sum(0), RATE, "lgm", mixing=gains).images).mean()
    for method, given in (("auto", {"mixing": gains}), ("lgm-priors", {})):
        result, score = run(method, models, truth=truth, **given)
        assert (result.method, result.names) == ("lgm-priors", list(names))
        np.testing.assert_allclose(result.mixing.cpu(), gains, atol=0.02)
        assert score > baseline


def test_mistakes_with_trained_models_are_named(trained):
    gmm, gsmm, nmf = trained("gmm"), trained("gsmm"), trained("nmf")
    (longer,), (slower,) = (trained("gmm", x, names=["drums"]) for x in ("stft.length_ms=64", "sample_rate=4000"))
    for method, models, given, message in [
        ("auto", [gmm[0], nmf[1]], {}, "do not fit together: piano is gmm, drums is nmf"),
        ("auto", [gmm[0], longer], {}, "do not fit together.*256-sample.*512-sample"),
        ("auto", [gmm[0], slower], {}, "do not fit together.*8000 and 4000 Hz"),
        ("nmf", [nmf[0], trained("nmf", "model.cost=is", "model.floor=0.01")[1]], {}, "is on power and kl on power"),
        ("gmm-mmse", gsmm, {}, "needs gmm codebooks, but model piano holds gsmm"),
        ("ar-mmse1", gsmm, {}, "needs ar codebooks"),
        ("gmm-mmse", None, {}, "needs a trained model"),
        ("lgm", gmm, {}, "takes no models"),
        ("auto", gmm, {"n_sources": 4}, "2 models cannot separate 4 sources"),
        ("auto", [], {}, "there are 0 models"),
        ("auto", [np.ones(3)], {}, "must be a list of"),
        ("gsmm-psd", [*gsmm, gsmm[0]], {}, "defined for 2 sources"),
        ("gmm-mmse", gmm, {"overrides": ["factorial.gains=[true]"]}, "1 values for 2 sources"),
        ("gmm-mmse", gmm, {"overrides": ["stft.length_ms=64"]}, "models' own STFT"),
    ]:
        with pytest.raises(ConfigError, match=message):
            torchsep.separate(images().sum(0), RATE, method, models=models, **given)
    with pytest.raises(InputError, match="too short"):
        torchsep.separate(np.ones(100), RATE, models=gmm)


def test_the_commands_of_the_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, file in zip(NAMES, ("my piano (1)", "drums"), strict=True):
        write_corpus(tmp_path, name)
        assert main(["train", name, "-o", f"{file}.safetensors", "model=gsmm", "model.iterations=5"]) == 0
    soundfile.write("mix.wav", images().sum(0).T, RATE, "FLOAT")
    words = ["separate", "mix.wav", "--model", "my piano (1).safetensors"]
    assert main([*words, "--sources", "2"]) == 0
    assert main([*words, "--model", "drums.safetensors"]) == 0
    assert "2 sources, separated by method gsmm-soft" in capsys.readouterr().out
    assert sorted(path.name for path in Path("separated/mix").glob("*.wav")) == ["drums.wav", "my piano (1).wav"]
    assert sdr(images()[1], soundfile.read("separated/mix/drums.wav")[0][None]) > 7
    assert main([*words, "--model", "mix.wav"]) == 1
    assert "mix.wav is damaged or not a model" in capsys.readouterr().err
