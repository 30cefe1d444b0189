import numpy as np
import pytest
import torch
from helpers import assert_rises, complex_normal
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from torchsep.kernels import blocks
from torchsep.kernels.spectral import gsmm
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.kernels.spectral.noisy import NoisyPower, standardise
from torchsep.models.gmm import GMM, GSMM


def algorithm_1(power, noise, weights, spectra, gains, scaled):
    """One iteration as printed. Axes are (state, frame, freq)."""
    model = gains[:, :, None] * spectra[:, None, :]
    joint = np.log(weights)[:, None] - (np.log(np.pi * (model + noise)) + power / (model + noise)).sum(-1)
    gamma = np.exp(joint - logsumexp(joint, 0))
    expected = model * noise / (model + noise) + (model / (model + noise)) ** 2 * power
    if scaled:
        gains = (expected / spectra[:, None, :]).mean(-1)
    spectra = (expected / gains[:, :, None] * gamma[:, :, None]).sum(1) / gamma.sum(1)[:, None]
    return gamma.mean(1), spectra, gains, gamma, logsumexp(joint, 0)


def step(data, weights, spectra, gains, scaled):
    expected = gsmm.expect_blocked(data, weights, spectra, gains, scaled)
    return *gsmm.maximise(spectra, gains, expected), expected.gains, expected.responsibilities, expected.log_likelihood


def parameters(rng, bins, frames=23, states=3):
    return rng.dirichlet(np.full(states, 5)), rng.uniform(0.5, 2, (states, bins)), rng.uniform(0.5, 2, (states, frames))


def sample(seed, scaled, noise_level=0.0, frames=900):
    """Power and noise drawn from three known spectra, with the spectra and the true variances."""
    rng = np.random.default_rng(seed)
    spectra = 10 ** rng.uniform(-1, 1, (3, 40))
    variance = spectra[rng.integers(3, size=frames)] * (10 ** rng.uniform(-0.5, 0.5, (frames, 1)) if scaled else 1)
    noise = noise_level * rng.exponential(size=variance.shape)
    power = (variance + noise) * abs(complex_normal(rng, *variance.shape)) ** 2
    return torch.from_numpy(power), torch.from_numpy(noise), spectra, variance


def fit(power, noise, scaled, iterations=40, states=3):
    return (GSMM if scaled else GMM).fit(power, states, noise=noise, iterations=iterations)


def log_error(found, spectra, scaled):
    """RMS log error of the best-matched spectra; a GSMM's have no scale of their own."""
    difference = np.log(found.numpy()[:, None] / spectra)
    table = difference.std(-1) if scaled else np.sqrt((difference**2).mean(-1))
    return table[linear_sum_assignment(table)].max()


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("noise_level", [0, 1])
@pytest.mark.parametrize("bins", [2, 9, 11])
def test_the_noisy_gmm_step_equals_algorithm_1(scaled, noise_level, bins, monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_BYTES", 1000)
    rng = np.random.default_rng(0)
    arrays = rng.exponential(size=(23, bins)), noise_level * rng.random((23, bins)), *parameters(rng, bins)
    power, noise, *model = map(torch.from_numpy, arrays)
    for ours, theirs in zip(step(NoisyPower(power, noise), *model, scaled), algorithm_1(*arrays, scaled), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-14)


def test_infinite_noise_is_em_with_missing_data():
    rng = np.random.default_rng(0)
    power, seen = rng.exponential(size=(23, 9)), rng.random((23, 9)) > 0.3
    power /= power[seen].mean()
    weights, spectra, _ = parameters(rng, 9)
    joint = np.log(weights)[:, None] - (seen * (np.log(np.pi * spectra[:, None]) + power / spectra[:, None])).sum(-1)
    gamma = np.exp(joint - logsumexp(joint, 0))
    wanted = (gamma[..., None] * np.where(seen, power, spectra[:, None])).sum(1) / gamma.sum(1)[:, None]

    standard = standardise(torch.tensor(np.where(seen, power, np.nan)), torch.tensor(np.where(seen, 0, np.inf)))
    ours = step(standard.data, torch.tensor(weights), torch.tensor(spectra), torch.ones(3, 23).double(), False)
    np.testing.assert_allclose(ours[1], wanted, rtol=1e-7)
    np.testing.assert_allclose(
        standard.per_point(ours[4].sum(-1, keepdim=True)), logsumexp(joint, 0).sum() / seen.sum()
    )


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("noise_level", [0, 1])
def test_recovers_known_spectra_as_the_likelihood_rises(scaled, noise_level):
    power, noise, spectra, variance = sample(1, scaled, noise_level)
    result = fit(power, noise, scaled, iterations=150)
    assert result.history.diff().min() > -1e-12
    assert log_error(result.spectra, spectra, scaled) < 0.25
    assert np.median(abs(np.log(result.variances().numpy() / variance))) < 0.2


def test_a_fit_that_ignores_the_noise_misses_the_known_spectra():
    power, _, spectra, _ = sample(1, False, 1)
    assert log_error(fit(power, 0.0, False).spectra, spectra, False) > 0.8


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_known_spectra_are_recovered_with_points_missing(scaled, dtype):
    power, _, spectra, _ = sample(1, scaled)
    missing = torch.from_numpy(np.random.default_rng(0).random(power.shape) < 0.3)
    missing[0] = True
    result = fit(power.masked_fill(missing, np.nan).to(dtype), torch.where(missing, np.inf, 0), scaled)
    assert log_error(result.spectra, spectra, scaled) < 0.15
    assert result.variances().isfinite().all()


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_likelihood_never_falls_with_too_many_states(scaled, seed):
    assert_rises(fit(*sample(seed, True, 0.5, frames=60)[:2], scaled, states=8).history)


@pytest.mark.parametrize("scaled", [False, True])
def test_level_does_not_matter_and_a_batch_equals_its_items(scaled):
    first, second = (sample(seed, scaled, 0.5, frames=60)[:2] for seed in range(2))
    batch = [torch.stack([one, 1e-12 * one, other]) for one, other in zip(first, second, strict=True)]
    together = fit(*batch, scaled).variances()
    torch.testing.assert_close(together[1] * 1e12, together[0])
    torch.testing.assert_close([together[0], together[2]], [fit(*item, scaled).variances() for item in (first, second)])


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("power", "noise"), [(0.0, 0.0), (1.0, 0.0), (1.0, np.inf)])
def test_degenerate_data_stays_finite(scaled, power, noise):
    result = fit(torch.full((3, 20), power), noise, scaled, states=8)
    assert result.variances().isfinite().all()
    assert result.history.isfinite().all()


def test_kmeans_finds_separate_clusters():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=200)
    points = torch.from_numpy(20 * np.eye(4)[labels] + rng.standard_normal((200, 4)))
    found = kmeans(points, torch.from_numpy(rng.random((4, 3))), 10).argmax(0).tolist()
    assert len(set(zip(labels, found, strict=True))) == len(set(found)) == 4
