"""Joint GMM states, their Markov chains and their adaptation, against loops over every state."""

import itertools

import numpy as np
import pytest
import torch
from helpers import assert_rises, complex_normal
from scipy.special import logsumexp

from torchsep.kernels import blocks
from torchsep.kernels.codebooks import adaptation
from torchsep.kernels.codebooks.factorial import JointStates, Statistics
from torchsep.kernels.spectral import gsmm
from torchsep.kernels.spectral.noisy import NoisyPower
from torchsep.models.codebooks.adapted import Adapted
from torchsep.models.codebooks.decoupled import decode_decoupled
from torchsep.models.gmm import GMM


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_BYTES", 512)
    monkeypatch.setattr(blocks, "MIN_PRODUCT_FRAMES", 7)


def models(rng, sizes, bins=6, spread=1.0):
    return [rng.dirichlet(np.full(k, 5.0)) for k in sizes], [np.exp(spread * rng.normal(size=(k, bins))) for k in sizes]


def sample(rng, weights, spectra, frames):
    states = [rng.choice(len(w), frames, p=w) for w in weights]
    variance = sum(table[state] for table, state in zip(spectra, states, strict=True))
    return variance * abs(complex_normal(rng, *variance.shape)) ** 2, states


def tensors(arrays):
    return [torch.tensor(array) for array in arrays]


def literal(power, weights, spectra):
    """Each joint state's members, variances, log prior and log-likelihood of every frame."""
    for states in itertools.product(*(range(len(w)) for w in weights)):
        parts = np.array([table[k] for table, k in zip(spectra, states, strict=True)])
        prior = sum(np.log(w[k]) for w, k in zip(weights, states, strict=True))
        yield states, parts, prior, -(np.log(np.pi * parts.sum(0)) + power / parts.sum(0)).sum(-1)


@pytest.mark.parametrize("sparse_cost", [0, 10_000])
@pytest.mark.parametrize(("sizes", "temperature"), [((3, 4), 1), ((2, 3, 4), 1), ((3, 4), 5)])
def test_masks_and_statistics_equal_the_equations(sizes, temperature, sparse_cost, monkeypatch):
    monkeypatch.setattr("torchsep.kernels.codebooks.factorial.SPARSE_COST", sparse_cost)
    rng = np.random.default_rng(0)
    weights, spectra = models(rng, sizes)
    power, _ = sample(rng, weights, spectra, 20)
    table = list(literal(power, weights, spectra))
    log_joint = np.array([prior + score / temperature for _, _, prior, score in table])
    gamma = np.exp(log_joint - logsumexp(log_joint, 0))
    shares = np.array([parts / parts.sum(0) for _, parts, _, _ in table])

    joint = JointStates(tensors(weights), tensors(spectra), temperature)
    soft, score = joint.masks(torch.tensor(power))
    np.testing.assert_allclose(soft, np.einsum("jt,jnf->ntf", gamma, shares), atol=1e-12)
    np.testing.assert_allclose(score, temperature * logsumexp(log_joint, 0).sum())
    hard, _ = joint.masks(torch.tensor(power), hard=True)
    np.testing.assert_allclose(hard, shares[log_joint.argmax(0)].transpose(1, 0, 2), atol=1e-12)

    for source, seen in enumerate(joint.statistics(torch.tensor(power))[0]):
        counts, energies = np.zeros(sizes[source]), np.zeros_like(spectra[source])
        for (states, parts, _, _), share, weight in zip(table, shares[:, source], gamma, strict=True):
            counts[states[source]] += weight.sum()
            energies[states[source]] += weight @ (parts[source] * (1 - share) + share**2 * power)
        np.testing.assert_allclose(seen.counts, counts)
        np.testing.assert_allclose(seen.energies, energies)


def test_markov_chains_equal_forward_backward_on_the_joint_chain():
    rng = np.random.default_rng(1)
    weights, spectra = models(rng, (2, 3))
    chains = [rng.dirichlet(np.ones(k), k) for k in (2, 3)]
    power, _ = sample(rng, weights, spectra, 20)
    likelihood = np.exp([score for *_, score in literal(power, weights, spectra)]).T
    step = np.kron(*chains)
    forward, backward = [np.kron(*weights) * likelihood[0]], [np.ones(6)]
    for frame in range(1, 20):
        forward.append(forward[-1] @ step * likelihood[frame])
        backward.insert(0, step @ (likelihood[-frame] * backward[0]))
    expected = np.array(forward) * backward / forward[-1].sum()

    found = list(JointStates(tensors(weights), tensors(spectra), 1, tensors(chains)).posteriors(torch.tensor(power)))
    assert len(found) > 1
    for frames, posterior, _ in found:
        np.testing.assert_allclose(posterior, expected[frames], atol=1e-12)
    np.testing.assert_allclose(sum(score for *_, score in found), np.log(forward[-1].sum()))


@pytest.mark.parametrize("scaled", [False, True])
def test_the_clean_e_step_is_the_noisy_one_without_noise(scaled):
    rng = np.random.default_rng(2)
    (weights,), (spectra,) = models(rng, (4,))
    power, weights, spectra = tensors([sample(rng, [weights], [spectra], 20)[0], weights, spectra])
    responsibilities, gains, score = gsmm.expect_clean(power, weights, spectra, scaled)
    noisy = gsmm.expect_blocked(NoisyPower(power, torch.zeros_like(power)), weights, spectra, gains, scaled)
    torch.testing.assert_close((responsibilities, gains, score), (noisy[0], noisy.gains, noisy.log_likelihood))


def test_m_steps_equal_the_equations():
    rng = np.random.default_rng(3)
    counts, energies, spectra = rng.uniform(1, 9, 3), rng.uniform(1, 9, (3, 5)), rng.uniform(1, 2, (3, 5))
    weights, gains, response = rng.dirichlet(np.ones(3)), rng.uniform(1, 2, 3), rng.uniform(1, 2, 5)
    seen = Statistics(*tensors([counts, energies]))
    expected = [sum(energies[i, f] / (gains[i] * spectra[i, f]) for i in range(3)) / counts.sum() for f in range(5)]
    np.testing.assert_allclose(adaptation.filter_step(*tensors([spectra, gains]), seen), expected)
    expected = [sum(energies[i] / (response * spectra[i])) / (5 * counts[i]) for i in range(3)]
    np.testing.assert_allclose(adaptation.gain_step(*tensors([spectra, response, gains]), seen), expected)
    for tau in (0, 4, 1e12):
        new_weights, new_spectra = adaptation.reestimate(*tensors([weights, spectra]), seen, tau)
        np.testing.assert_allclose(new_spectra, (energies + tau * spectra) / (counts[:, None] + tau))
        np.testing.assert_allclose(new_weights, (counts + 3 * tau * weights) / (counts.sum() + 3 * tau))


@pytest.mark.parametrize(("fit_filter", "fit_gains"), [(True, False), (False, True), (True, True)])
def test_a_known_filter_and_known_gains_are_recovered(fit_filter, fit_gains, monkeypatch):
    monkeypatch.setattr(blocks, "MIN_PRODUCT_FRAMES", 10_000)
    rng = np.random.default_rng(4)
    weights, spectra = models(rng, (4, 3), bins=32, spread=1.5)
    spectra[1] *= 0.2  # so that it hides no bin of the first source for good
    response = np.exp(np.sin(np.arange(32) / 3)) if fit_filter else np.ones(32)
    gains = np.array([0.4, 1, 2, 3]) if fit_gains else np.ones(4)
    truth = spectra[0] * response * gains[:, None]
    power = torch.tensor(sample(rng, weights, [truth, spectra[1]], 4000)[0])
    model, history = Adapted.start(GMM(*tensors([weights[0], spectra[0]]))), []
    for _ in range(60):
        seen, score = JointStates(tensors(weights), [model.gmm.spectra, torch.tensor(spectra[1])]).statistics(power)
        model = model.step(seen[0], fit_filter, fit_gains)
        history.append(score)
    assert_rises(torch.stack(history))
    # The filter and the gains share one free scale.
    scale = float(model.gains.numpy().mean() / gains.mean())
    np.testing.assert_allclose(model.response * scale, response, rtol=0.2)
    np.testing.assert_allclose(model.gains / scale, gains, rtol=0.06)
    assert scale == pytest.approx(1, abs=0.05) or (fit_filter and fit_gains)


@pytest.mark.parametrize("scaled", [False, True])
def test_decoding_in_turns_finds_the_states_of_four_sources(scaled, monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_BYTES", 1 << 22)
    rng = np.random.default_rng(5)
    weights, spectra = models(rng, (6, 6, 6, 6), bins=128, spread=2)
    power, states = sample(rng, weights, spectra, 100)
    given = [GMM(*tensors([w, s * (30 if scaled else 1)])) for w, s in zip(weights, spectra, strict=True)]
    beliefs, _ = decode_decoupled(torch.tensor(power), given, scaled=scaled, sweeps=10)
    for belief, truth in zip(beliefs, states, strict=True):
        assert (belief.responsibilities.argmax(0).numpy() == truth).mean() > 0.95
