"""Global EM against brute force over every joint state, with eqs. 21 and 22 as printed."""

import itertools

import numpy as np
import pytest
import torch
from helpers import RATE, assert_rises, band, complex_normal, mix, pan, random_mixing, sdr
from scipy.special import logsumexp

import torchsep
from torchsep import ConfigError
from torchsep.kernels import blocks
from torchsep.kernels.codebooks.adaptation import reestimate
from torchsep.kernels.spatial.wiener import spectrum_filter
from torchsep.kernels.spectral import global_em
from torchsep.kernels.spectral.global_em import GlobalStates


def scene(sources, states, frames, bins, complex_mixing, spread=1.0):
    rng = np.random.default_rng(0)
    mixing = random_mixing(rng, 2, sources, bins if complex_mixing else None)
    weights, spectra = (
        rng.dirichlet(np.full(states, 9), sources),
        np.exp(spread * rng.normal(size=(sources, states, bins))),
    )
    truth = np.array([table[rng.choice(states, frames, p=w)] for w, table in zip(weights, spectra, strict=True)])
    return mixing, weights, spectra, mix(mixing, truth**0.5 * complex_normal(rng, *truth.shape))


@pytest.mark.parametrize("complex_mixing", [False, True])
@pytest.mark.parametrize(("sources", "states", "inner"), [(3, 2, 512), (4, 2, 4), (3, 3, 3)])
def test_every_step_equals_brute_force(sources, states, inner, complex_mixing, monkeypatch):
    monkeypatch.setattr(global_em, "INNER_STATES", inner)
    monkeypatch.setattr(global_em, "POSTERIOR_VALUES", 64)
    monkeypatch.setattr(blocks, "CPU_BLOCK_BYTES", 1024)
    mixing, weights, spectra, x = scene(sources, states, 9, 5, complex_mixing)
    a, x = np.broadcast_to(mixing, (2, sources, 5)).transpose(2, 0, 1), x.transpose(1, 2, 0)
    joint, scores, means, moments, priors = list(itertools.product(range(states), repeat=sources)), [], [], [], []
    for state in joint:
        v = spectra[range(sources), state].T
        covariance = a * v[:, None] @ a.conj().swapaxes(-1, -2)
        gain = v[..., None] * a.conj().swapaxes(-1, -2) @ np.linalg.inv(covariance)
        quadratic = np.einsum("tfi,fij,tfj->t", x.conj(), np.linalg.inv(covariance), x).real
        volume = np.log(np.pi**2 * np.linalg.det(covariance).real).sum()
        scores.append(np.log(weights[range(sources), state]).sum() - quadratic - volume)
        means.append(np.einsum("fni,tfi->ntf", gain, x))
        moments.append(abs(means[-1]) ** 2 + (v * (1 - np.einsum("fni,fin->fn", gain, a).real)).T[:, None])
        priors.append(v.T)
    gamma = np.exp(scores - logsumexp(scores, 0))
    members = np.eye(states)[joint]

    wiener = spectrum_filter(torch.tensor(x.transpose(2, 0, 1)), torch.tensor(mixing))
    ours = GlobalStates(wiener, torch.tensor(weights), torch.tensor(spectra))
    seen, log_likelihood = ours.statistics()
    np.testing.assert_allclose(log_likelihood, logsumexp(scores, 0).sum())
    np.testing.assert_allclose(seen.counts, np.einsum("jt,jnk->nk", gamma, members))
    np.testing.assert_allclose(seen.energies, np.einsum("jt,jnk,jntf->nkf", gamma, members, moments))
    np.testing.assert_allclose(ours.soft()[0], np.einsum("jt,jntf->ntf", gamma, means))
    np.testing.assert_allclose(ours.likeliest(), np.array(priors)[gamma.argmax(0)].transpose(1, 0, 2))


def test_known_spectra_are_recovered_and_the_likelihood_never_falls():
    mixing, weights, spectra, x = scene(3, 2, 3000, 16, True)
    wiener, history = spectrum_filter(torch.tensor(x), torch.tensor(mixing)), []
    model = torch.full((3, 2), 0.5, dtype=torch.float64), torch.tensor(2 * spectra**0.3)
    for _ in range(60):
        seen, score = GlobalStates(wiener, *model).statistics()
        model = reestimate(*model, seen)
        history.append(score)
    assert_rises(torch.stack(history))
    np.testing.assert_allclose(model[0], weights, atol=0.03)
    assert abs(np.log(model[1].numpy() / spectra)).mean() < 0.1


GAINS = pan(10, 45, 80)


@pytest.mark.parametrize("estimator", ["hard", "soft"])
def test_global_em_separates_about_as_the_decoupled_em_does(estimator):
    images = band(GAINS, seconds=6)
    result = torchsep.separate(
        images.sum(0), RATE, "lgm-global-gmm", mixing=GAINS, overrides=[f"global-gmm.estimator={estimator}"]
    )
    np.testing.assert_allclose(result.images.sum(0).cpu(), images.sum(0), atol=2e-6)
    assert_rises(result.log_likelihoods["1.global-gmm"], slack=1e-4)
    decoupled = torchsep.separate(images.sum(0), RATE, "lgm-gmm", mixing=GAINS)
    assert sdr(images, result.images).mean() > sdr(images, decoupled.images).mean() - 1.5


def test_level_does_not_matter_and_a_batch_equals_its_items():
    settings = ["dtype=float64", "global-gmm.iterations=3", "global-gmm.estimator=soft", "lgm.iterations=3"]
    first, second = (band(pan(*angles), seconds=1).sum(0) for angles in ((5, 30, 60, 85), (15, 35, 55, 75)))
    batch, one, other = (
        torchsep.separate(audio, RATE, "lgm-global-gmm", n_sources=4, overrides=settings).images
        for audio in (np.stack([1e-6 * first, second, 0 * first]), first, second)
    )
    torch.testing.assert_close(
        batch * torch.tensor([1e6, 1, 1])[:, None, None, None], torch.stack([one, other, 0 * one])
    )


def test_too_many_states_are_refused_before_any_layer_runs(monkeypatch):
    monkeypatch.delattr("torchsep.pipeline.block.run_stack")
    with pytest.raises(ConfigError, match=r"2,097,152 joint states.*method=lgm-gmm"):
        torchsep.separate(band(GAINS).sum(0), RATE, "lgm-global-gmm", n_sources=7)
