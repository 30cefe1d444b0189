import numpy as np
import pytest
import torch
from helpers import assert_rises, complex_normal
from scipy.special import kl_div

from torchsep.kernels.spectral import nmf
from torchsep.kernels.spectral.noisy import NoisyPower
from torchsep.models.nmf import NMF, kl_start
from torchsep.runtime.fitting import Fitting


def sample(seed, noise_level=0.0, frames=150):
    rng = np.random.default_rng(seed)
    variance = 10 ** rng.uniform(-1, 0.5, (frames, 2)) @ 10 ** rng.uniform(-1, 0.5, (2, 120))
    noise = noise_level * rng.exponential(size=variance.shape)
    power = (variance + noise) * abs(complex_normal(rng, *variance.shape)) ** 2
    return torch.from_numpy(power), torch.from_numpy(noise), variance


def fit(power, noise, iterations=40, rank=2):
    return NMF.fit(power, rank, noise=noise, iterations=iterations)


def log_error(model, variance):
    return np.median(abs(np.log(model.variances().numpy() / variance)))


@pytest.mark.parametrize("noise_level", [0, 1])
def test_the_noisy_nmf_step_equals_algorithm_2(noise_level):
    rng = np.random.default_rng(0)
    power, noise = rng.exponential(size=(11, 7)), noise_level * rng.random((11, 7))
    h, v = rng.uniform(0.2, 1, (3, 11, 1)), rng.uniform(0.2, 1, (3, 1, 7))
    total = (h * v).sum(0) + noise
    u = (1 - h * v / total) * h * v + (h * v / total) ** 2 * power
    new_v = (u / h).mean(1, keepdims=True)
    new_h = (u / new_v).mean(2, keepdims=True)
    scale = new_v.mean(2, keepdims=True)

    data = NoisyPower(torch.tensor(power), torch.tensor(noise))
    activations, bases, likelihood = nmf.noisy_step(data, torch.tensor(h[..., 0].T), torch.tensor(v[:, 0]))
    np.testing.assert_allclose(activations, (new_h * scale)[..., 0].T)
    np.testing.assert_allclose(bases, (new_v / scale)[:, 0])
    np.testing.assert_allclose(likelihood, -(np.log(np.pi * total) + power / total).sum())


def test_kl_step_equals_the_rule_and_lowers_the_divergence():
    rng = np.random.default_rng(0)
    target, h, w = rng.exponential(size=(11, 7)), rng.uniform(0.2, 1, (11, 3)), rng.uniform(0.2, 1, (3, 7))
    ones = np.ones_like(target)
    new_w = w * (h.T @ (target / (h @ w))) / (h.T @ ones)
    new_h = h * ((target / (h @ new_w)) @ new_w.T) / (ones @ new_w.T)
    activations, bases = nmf.kl_step(*map(torch.tensor, (target, h, w)))
    np.testing.assert_allclose(activations, new_h)
    np.testing.assert_allclose(bases, new_w)
    assert kl_div(target, (activations @ bases).numpy()).sum() < kl_div(target, h @ w).sum()


@pytest.mark.parametrize("on_magnitude", [False, True])
def test_either_start_finds_a_rank_one_power(on_magnitude):
    rng = np.random.default_rng(0)
    power = torch.from_numpy(np.outer(rng.uniform(0.1, 2, 9), rng.uniform(0.1, 2, 7)))
    torch.testing.assert_close(kl_start(power, 1, 5, Fitting(), on_magnitude).variances(), power, rtol=1e-6, atol=0)


@pytest.mark.parametrize("noise_level", [0, 1])
def test_recovers_known_variances_as_the_likelihood_rises(noise_level):
    power, noise, variance = sample(0, noise_level)
    model = fit(power, noise, iterations=200)
    assert_rises(model.history)
    # On clean data, sampling error alone gives a median of about 0.12.
    assert log_error(model, variance) < (0.25 if noise_level else 0.15)
    if noise_level:
        assert log_error(fit(power, 0.0), variance) > 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_infinite_noise_is_missing_data(dtype):
    power, _, variance = sample(0)
    missing = torch.from_numpy(np.random.default_rng(1).random(power.shape) < 0.3)
    noise = torch.where(missing, np.inf, 0)
    model = fit(power.masked_fill(missing, np.nan).to(dtype), noise, iterations=100)
    assert_rises(model.history, slack=1e-5)
    assert log_error(model, variance) < 0.15
    other = fit(power.masked_fill(missing, 1e6).to(dtype), noise, iterations=100)
    assert torch.equal(other.variances(), model.variances())


def test_level_does_not_matter_and_a_batch_equals_its_items():
    first, second = (sample(seed, 0.5, frames=30)[:2] for seed in range(2))
    together = fit(*(torch.stack([a, 1e-12 * a, b]) for a, b in zip(first, second, strict=True))).variances()
    torch.testing.assert_close(together[1] * 1e12, together[0])
    torch.testing.assert_close([together[0], together[2]], [fit(*item).variances() for item in (first, second)])
