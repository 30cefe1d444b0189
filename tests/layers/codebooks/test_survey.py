"""The systems of Rapaport 2011's survey: each against its equations, and on speech with drums."""

import dataclasses
import functools
import itertools

import numpy as np
import pytest
import torch
from helpers import RATE, assert_level_and_batch_do_not_matter, band, pan, sdr, solo
from scipy import stats
from scipy.signal import resample_poly
from scipy.special import logsumexp

import torchsep
from torchsep import ConfigError
from torchsep.experiments.data import Data, load
from torchsep.kernels.codebooks import bin_weights, complex_nmf, dictionary, ica, log_max, subspaces
from torchsep.kernels.signal.wavelets import Packets
from torchsep.layers.codebooks.band import Band
from torchsep.layers.codebooks.resolutions import GmmWindowsLayer
from torchsep.metrics import nsdr

MODELS = {"max-hmm": "log-gmm", "ica-bases": "ica", "isa": None, "gmm-windows": "gmm-windows"}
MODELS |= {"gmm-wavelet": "gmm-wavelet", "nmf-loudness": "nmf", "complex-nmf": "nmf"}
IMAGES = band(np.ones((1, 2)), 2)


def uniform(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).uniform(0.2, 2, shape))


@functools.cache
def models(kind):
    settings = [f"sample_rate={RATE}", "model.states=16", "model.iterations=8"]
    train = functools.partial(torchsep.train, model=kind, sample_rate=RATE, overrides=settings)
    return kind and [train([solo(name, 1)]) for name in ("piano", "drums")]


@pytest.mark.parametrize("sizes", [(2, 3), (2, 2, 2)])
@pytest.mark.parametrize("chained", [False, True])
def test_max_hmm_equals_a_sum_over_every_path(sizes, chained):
    logs, joint = uniform(3, 5), list(itertools.product(*map(range, sizes)))
    means, variances = ([uniform(n, 5, seed=s + k) for k, n in enumerate(sizes)] for s in (1, 9))
    weights, moves = ([torch.softmax(uniform(*[n] * axes, seed=k), -1) for k, n in enumerate(sizes)] for axes in (1, 2))
    owners = [np.argmax([table[i] for table, i in zip(means, state, strict=True)], 0) for state in joint]

    def log_odds(t, now, before):
        state, prior = joint[now], 0
        for k, i in enumerate(state):
            prior += np.log(float(moves[k][joint[before][k], i] if chained and t else weights[k][i]))
        picked = [(means[k][state[k], f], variances[k][state[k], f] ** 0.5) for f, k in enumerate(owners[now])]
        return prior + stats.norm.logpdf(logs[t], *np.array(picked).T).sum()

    table = np.array([[[log_odds(t, a, b) for b in range(len(joint))] for a in range(len(joint))] for t in range(3)])
    paths = table[0, :, 0, None, None] + table[1].T[:, :, None] + table[2].T[None]
    of_paths = np.exp(paths - logsumexp(paths))
    posteriors = np.stack([of_paths.sum((1, 2)), of_paths.sum((0, 2)), of_paths.sum((0, 1))])
    binary = np.array(owners) == np.arange(len(sizes))[:, None, None]
    for hard, wanted in ((False, posteriors @ binary), (True, binary[:, posteriors.argmax(-1)])):
        masks, score = log_max.masks(logs, weights, means, variances, moves if chained else None, 1, hard)
        np.testing.assert_allclose(masks, wanted, atol=1e-9)
        assert float(score) == pytest.approx(logsumexp(paths))


def test_a_log_gmm_recovers_known_states():
    rng, levels = np.random.default_rng(0), np.repeat([1.0, 0.1] * 10, RATE)
    settings = [f"sample_rate={RATE}", "model.states=2", "model.floor=0"]
    (book,) = torchsep.train(
        [levels * rng.standard_normal(len(levels))], "log-gmm", sample_rate=RATE, overrides=settings
    ).codebooks
    quiet, loud = book.spectra[:, 5:-5].log().mean(-1).sort().values
    assert float(loud - quiet) == pytest.approx(np.log(100), abs=0.15)
    assert float(book.log_variances[:, 5:-5].mean()) == pytest.approx(np.pi**2 / 6, abs=0.15)
    assert book.transitions.diagonal().min() > 0.95


def test_ica_recovers_known_functions_and_their_exponents():
    rng = np.random.default_rng(0)
    functions, exponents = rng.standard_normal((4, 4)), np.array([0.6, 0.8, 1.0, 1.3])
    coefficients = stats.gennorm.rvs(exponents, size=(30_000, 4), random_state=rng) / stats.gennorm.std(exponents)
    settings = [f"sample_rate={RATE}", "model.states=4", "model.floor=0"]
    (book,) = torchsep.train(
        [(coefficients @ functions).ravel()], "ica", sample_rate=RATE, overrides=settings
    ).codebooks
    mixing = abs(book.functions.numpy() @ np.linalg.inv(functions))
    assert (mixing.max(-1) / mixing.sum(-1)).min() > 0.93
    assert list(book.exponents[mixing.argmax(0)].argsort()) == [0, 1, 2, 3]
    found = ica.exponents_for(torch.from_numpy(abs(coefficients).mean(0)))
    np.testing.assert_allclose(found, exponents, atol=0.05)


def test_ica_bases_maximises_the_sources_densities_and_keeps_their_sum():
    functions, exponents, blocks = uniform(12, 6) - 1.1, uniform(12).clamp(0.6, 1.8), uniform(5, 6) - 1
    rows, start = torch.linalg.qr(functions).Q, blocks @ torch.linalg.pinv(functions)
    scale = 1 / stats.gennorm.std(exponents.numpy())
    density = stats.gennorm.logpdf(start, exponents, scale=scale) - stats.gennorm.logpdf(0, exponents, scale=scale)
    np.testing.assert_allclose(ica.costs(start, exponents, 0)[0], -density)
    slopes = ica.costs(start, exponents, 0.01)[1]
    spread = functions / slopes.unsqueeze(-1)  # the bound is Gaussian, so its optimum is a Wiener estimate
    wanted = (spread @ torch.linalg.solve(functions.T @ spread, blocks.unsqueeze(-1))).squeeze(-1)
    torch.testing.assert_close(ica.likeliest_step(start, slopes, rows, 7), wanted)
    history = torchsep.separate(IMAGES.sum(0), RATE, "ica-bases", models=models("ica")).log_likelihoods["0.ica-bases"]
    assert (history.diff() > 0).all()


def test_isa_groups_by_the_symmetric_kl_divergence():
    profiles = uniform(6, 9) * torch.tensor([[1.0] * 4 + [0.01] * 5, [0.01] * 4 + [1.0] * 5])[[0, 1, 1, 0, 1, 0]]
    shares = profiles / profiles.sum(-1, keepdim=True) + subspaces.SMOOTHING / 9
    wanted = [[stats.entropy(p, q) + stats.entropy(q, p) for q in shares] for p in shares]
    np.testing.assert_allclose(distances := subspaces.divergences(profiles), wanted, atol=1e-12)
    assert sorted(subspaces.grouped(distances, uniform(6), 2).tolist()) == [[0, 1, 1, 0, 1, 0], [1, 0, 0, 1, 0, 1]]


def test_isa_parts_sounds_that_come_and_go_on_their_own_from_low_to_high():
    time, rng = np.arange(8 * RATE) / RATE, np.random.default_rng(0)
    gates = np.repeat(rng.random((3, 40)) < 0.3, RATE // 5, -1)
    images = (gates * np.sin(2 * np.pi * np.outer([200, 900, 2500], time)))[:, None]
    stems = torchsep.separate(images.sum(0), RATE, "isa", n_sources=3).images
    assert (sdr(images, stems) > sdr(images, images.mean(0, keepdims=True)) + 5).all()


def test_gmm_windows_gives_strong_states_to_their_sources_and_passes_on_the_rest():
    like = models("gmm-windows")[0].codebooks[0]
    books = [dataclasses.replace(like, spectra=uniform(3, 7, seed=seed), floor=0.1) for seed in range(2)]
    power, spectra = uniform(4, 7), np.concatenate([book.spectra for book in books])
    target = power.numpy() + 0.2
    gains = np.ones((4, 6)) * target.sum(-1, keepdims=True) / spectra.sum()
    for _ in range(20):
        gains = gains * ((target / (gains @ spectra) ** 2) @ spectra.T) / ((1 / (gains @ spectra)) @ spectra.T)
    strong = gains * (gains * spectra.sum(-1) >= 0.2 * (gains @ spectra).sum(-1, keepdims=True))
    assert 0 < np.count_nonzero(strong) < strong.size
    parts = np.stack([strong[:, :3] @ spectra[:3], strong[:, 3:] @ spectra[3:], (gains - strong) @ spectra])
    masks, _ = GmmWindowsLayer()._masks(Band(None, None, None, None, power, books), 0.2)
    np.testing.assert_allclose(masks, parts / parts.sum(0), atol=1e-8)
    found = torchsep.separate(IMAGES.sum(0), RATE, "gmm-windows", models=models("gmm-windows"))
    assert list(found.models) == [f"0.gmm-windows/{length}" for length in (1024, 256, 64)]


@pytest.mark.parametrize("samples", [100, 4097])
def test_wavelet_packets_are_a_tight_frame(samples):
    packets, signal = Packets.of(256, 16_000), uniform(2, samples) - 1
    torch.testing.assert_close(packets.synthesise(packets.analyse(signal), samples), signal)


def test_each_wavelet_packet_is_a_meyer_filter_on_the_bark_scale():
    packets, rng = Packets.of(256, 16_000), np.random.default_rng(0)
    edges = 31.25 * np.cumsum([0, *packets.widths])
    barks = np.diff(13 * np.arctan(0.00076 * edges) + 3.5 * np.arctan((edges / 7500) ** 2))
    assert (edges[-1], barks.min() > 0.1, barks.max() < 0.33) == (8000, True, True)
    noise = packets.powers(packets.analyse(torch.from_numpy(rng.standard_normal(2**18))))
    np.testing.assert_allclose(noise[:1000].mean(0), 1, atol=0.2)
    # A tone that lies a quarter of the way up the edge between two equal bands.
    index = packets.widths.index(4) + 2
    tone = torch.sin(2 * np.pi * (edges[index] - 4 * 31.25 / 4) * torch.arange(2**16).double() / 16_000)
    powers = packets.powers(packets.analyse(tone))[50:200]
    upper = np.sin(np.pi / 2 * 0.25**4 * (35 - 84 * 0.25 + 70 * 0.25**2 - 20 * 0.25**3)) ** 2
    np.testing.assert_allclose(powers[:, index] / powers.sum(-1), upper, rtol=0.01)


def test_loudness_weights_bring_each_critical_band_to_its_loudness():
    power, hertz = uniform(3, 65) ** 6, torch.linspace(0, 8000, 65).double()
    weights = bin_weights.loudness(power, power, hertz, 0.23)
    k = np.maximum(hertz.numpy(), 50) / 1000
    ear = 10 ** ((6.5 * np.exp(-0.6 * (k - 3.3) ** 2) - 3.64 * k**-0.8 - 1e-3 * k**4) / 10)
    index = np.floor(13 * np.arctan(0.76 * hertz.numpy() / 1000) + 3.5 * np.arctan((hertz.numpy() / 7500) ** 2))
    heard, weighted = (
        np.stack([(x * power.numpy())[:, index == b].sum(-1) for b in range(26)], -1) for x in (ear, weights.numpy())
    )
    threshold = bin_weights.HEARING * heard.mean()
    loud = (heard + threshold) ** 0.23 - threshold**0.23
    np.testing.assert_allclose(weighted, loud * float(power.sum()) / loud.sum(), rtol=1e-5, atol=1e-6)
    bases, gains, costs = uniform(4, 1, 65), uniform(3, 4), []
    for _ in range(10):
        costs.append(dictionary.divergence(weights * power, weights * (gains @ bases[:, 0]), "kl").sum())  # eq. 2.44
        gains = dictionary.activation_step(power, gains, bases, "kl", bin_weights=weights)
    assert (np.diff(costs) < 0).all()


def test_complex_nmf_equals_its_updates_and_lowers_its_cost():
    spectrum, gains, bases = torch.polar(uniform(4, 7), 9 * uniform(4, 7, seed=1)), uniform(4, 3), uniform(3, 7)
    phases, costs = torch.polar(torch.ones(4, 3, 7).double(), 9 * uniform(4, 3, 7)), []
    for _ in range(12):
        sizes = gains[..., None] * bases
        error, shares = spectrum - (sizes * phases).sum(1), sizes / sizes.sum(1, keepdim=True)
        components = sizes * phases + shares * error[:, None]
        slopes = (bases * components.abs() / shares).sum(-1), (bases**2 / shares).sum(-1) + 0.3 / (2 * gains)
        wanted = slopes[0] / slopes[1], components.sgn(), error.abs().square().sum(-1) + 0.3 * gains.sum(-1)  # eq. 2.46
        gains, phases, cost = complex_nmf.step(spectrum, gains, bases, phases, 0.3)
        torch.testing.assert_close((gains, phases, cost), wanted, rtol=1e-6, atol=1e-7)
        costs.append(cost)
    assert (torch.stack(costs).diff(dim=0) < 0).all()


@pytest.mark.parametrize("method", MODELS)
def test_level_does_not_matter_and_a_batch_equals_its_items(method):
    separate = functools.partial(
        torchsep.separate, method=method, models=models(MODELS[method]), overrides=["dtype=float64"]
    )
    assert_level_and_batch_do_not_matter(separate, band(pan(30, 60), 2).sum(0))


@pytest.mark.parametrize("method", [method for method, kind in MODELS.items() if kind])
@pytest.mark.parametrize("ratio", [(3, 4), (441, 80)])
def test_surveyed_methods_take_any_sample_rate(method, ratio):
    def score(images, rate):
        return sdr(images, torchsep.separate(images.sum(0), rate, method, models=models(MODELS[method])).images).mean()

    assert score(resample_poly(IMAGES, *ratio, axis=-1), RATE * ratio[0] // ratio[1]) > score(IMAGES, RATE) - 1.5


@pytest.mark.parametrize("kind", ["log-gmm", "ica", "gmm-windows", "gmm-wavelet"])
def test_auto_knows_the_kind_and_a_missing_model_is_named(kind):
    assert MODELS[torchsep.separate(IMAGES.sum(0), RATE, models=models(kind)).method.removesuffix("-soft")] == kind
    with pytest.raises(ConfigError, match="needs a model of every source"):
        torchsep.separate(IMAGES.sum(0), RATE, models=models(kind)[:1])


@functools.cache
def recorded(data, kind):
    return [
        torchsep.train(data / "train" / name, kind, overrides=["model.iterations=8"]) for name in ("speech", "drums")
    ]


@pytest.mark.parametrize("method", [method for method, kind in MODELS.items() if kind])
def test_each_trained_method_beats_the_mixture_by_2_db_on_speech_with_drums(method, data):
    gains = []
    for paths in zip(Data(data).files("test/speech")[::2], Data(data).files("test/drums"), strict=True):
        speech, drums = (load(path, 5) for path in paths)
        stems = torchsep.separate(speech + drums, 16_000, method, models=recorded(data, MODELS[method])).images
        gains.append(float(nsdr(speech, stems[0, 0], speech + drums)))
    assert np.mean(gains) > 2


def test_auto_adds_the_hmm_only_where_the_models_suit_it():
    def members(given):
        return [
            key.rpartition(".")[2] for key in torchsep.separate(IMAGES.sum(0), RATE, models=given).models if "/" in key
        ]

    earlier = [dataclasses.replace(model, parts=model.codebooks[:2]) for model in models("auto")]
    assert members(models("auto")) == ["bases", "factorial", "max-hmm"]
    assert members(earlier) == members(models("auto")[:1]) == ["bases", "factorial"]
