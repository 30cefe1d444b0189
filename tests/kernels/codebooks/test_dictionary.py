"""NMF under three costs, and its extensions."""

import numpy as np
import pytest
import torch

from torchsep.kernels.codebooks import dictionary

BETAS = {"is": 0, "kl": 1, "frobenius": 2}


def factors(lags, seed=0):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(12, 7)), rng.uniform(0.1, 1, (12, 3)), rng.uniform(0.1, 1, (3, lags, 7))


def shifted(matrix, lag):
    return np.eye(len(matrix), k=-lag) @ matrix


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("cost", BETAS)
def test_dictionary_updates_equal_the_multiplicative_rules(cost, lags):
    target, h, w = factors(lags)
    weights = np.random.default_rng(1).uniform(0.1, 2, target.shape)
    model = sum(shifted(h, lag) @ w[:, lag] for lag in range(lags))
    up, down = target * model ** (BETAS[cost] - 2), model ** (BETAS[cost] - 1)
    given = *map(torch.tensor, (target, h, w)), cost
    np.testing.assert_allclose(dictionary.reconstruct(*given[1:3]), model, rtol=1e-6)

    numerator, denominator = (sum(shifted(weights * x, -lag) @ w[:, lag].T for lag in range(lags)) for x in (up, down))
    found = dictionary.activation_step(*given, sparsity=0.3, bin_weights=torch.tensor(weights))
    np.testing.assert_allclose(found, h * numerator / (denominator + 0.3), rtol=1e-6)

    numerator, denominator = (np.stack([shifted(h, lag).T @ x for lag in range(lags)], 1) for x in (up, down))
    slopes = dictionary.basis_slopes(*given)
    np.testing.assert_allclose(
        dictionary.basis_step(given[2], *slopes, unit=False), w * numerator / denominator, rtol=1e-6
    )


@pytest.mark.parametrize("sparsity", [0, 0.2])
@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("cost", BETAS)
def test_the_cost_never_rises(cost, lags, sparsity):
    target, h, w = map(torch.tensor, factors(lags))
    w, history = dictionary.unit_norm(w), []
    for _ in range(30):
        history.append(dictionary.divergence(target, dictionary.reconstruct(h, w), cost).sum() + sparsity * h.sum())
        h = dictionary.activation_step(target, h, w, cost, sparsity=sparsity)
        w = dictionary.basis_step(w, *dictionary.basis_slopes(target, h, w, cost), unit=sparsity > 0)
    assert torch.stack(history).diff().max() < 0


@pytest.mark.parametrize("cost", BETAS)
def test_known_activations_are_recovered(cost):
    _, h, w = map(torch.tensor, factors(1))
    w = w**4
    target = dictionary.reconstruct(h, w)
    found = dictionary.flat_start(target, w)
    for _ in range(500):
        found = dictionary.activation_step(target, found, w, cost)
    torch.testing.assert_close(found, h, rtol=0.02, atol=0)


def test_continuity_follows_its_gradient_and_smooths():
    target, h, w = map(torch.tensor, factors(1))

    def roughness(activations):
        return (activations / activations.square().mean(0).sqrt()).diff(dim=0).square().sum()

    numerator, denominator = dictionary.continuity_slopes(h)
    torch.testing.assert_close(denominator - numerator, torch.func.grad(roughness)(h))
    plain = smooth = h
    for _ in range(30):
        plain = dictionary.activation_step(target, plain, w, "kl")
        smooth = dictionary.activation_step(target, smooth, w, "kl", continuity=5)
    assert roughness(smooth) < 0.1 * roughness(plain)
