"""Gains of joint states (GSMM and AR), the frequency weights and the distant-PSD prior."""

import itertools

import numpy as np
import pytest
import torch
from helpers import complex_normal

from torchsep.kernels.codebooks import bin_weights
from torchsep.kernels.codebooks.joint_gains import Repulsion, ScaledStates, refine

BINS = 64


def scene(sizes, frames=30, seed=0):
    rng = np.random.default_rng(seed)
    spectra = [np.exp(1.5 * rng.normal(size=(k, BINS))) for k in sizes]
    spectra = [table / table.mean(-1, keepdims=True) for table in spectra]
    states, gains = rng.integers(0, min(sizes), (len(sizes), frames)), rng.uniform(0.3, 3, (len(sizes), frames))
    variance = sum(table[k] * g[:, None] for table, k, g in zip(spectra, states, gains, strict=True))
    return spectra, states, gains, variance, variance * abs(complex_normal(rng, frames, BINS)) ** 2


def search(power, spectra, weights=None, leading=3, iterations=30, repulsion=None):
    even = [torch.full((len(table),), 1 / len(table), dtype=torch.float64) for table in spectra]
    states = ScaledStates(even, [torch.tensor(7 * table) for table in spectra], repulsion)
    (found,) = states.search(torch.tensor(power), weights, leading, iterations)
    return states, found


def test_refining_is_equation_3_8_and_never_lowers_the_score():
    (first, second), _, _, _, power = scene((1, 1))
    weights = np.random.default_rng(1).uniform(0, 2, power.shape)
    a, b, scores = np.ones(30), np.ones(30), []
    given = torch.tensor(power), [torch.tensor(first), torch.tensor(second)], [torch.tensor(a), torch.tensor(b)]
    for iterations in range(1, 6):
        total = a[:, None] * first + b[:, None] * second
        a, b = (
            gain * (weights * shape * power / total**2).sum(-1) / (weights * shape / total).sum(-1)
            for gain, shape in ((a, first), (b, second))
        )
        gains, score = refine(*given, iterations, torch.tensor(weights))
        total = a[:, None] * first + b[:, None] * second
        np.testing.assert_allclose(torch.stack(gains), [a, b])
        np.testing.assert_allclose(score, -(weights * (power / total + np.log(np.pi * total))).sum(-1))
        scores.append(score)
    assert torch.stack(scores).diff(dim=0).min() > -1e-9


@pytest.mark.parametrize("distance", [None, "l2", "is"])
def test_every_score_is_the_cost_at_its_gains(distance):
    spectra, _, _, _, power = scene((3, 4))
    weights = np.random.default_rng(1).uniform(0, 2, power.shape)
    states, found = search(power, spectra, torch.tensor(weights), repulsion=distance and Repulsion(distance, 1e-5))
    gains = [gain.numpy() for gain in states.all_gains(found)]
    posterior, masks = found.scores.div(50).softmax(-1), 0
    for joint, (i, j) in enumerate(itertools.product(range(3), range(4))):
        first, second = gains[0][:, joint, None] * spectra[0][i], gains[1][:, joint, None] * spectra[1][j]
        total, ratio = first + second, first / second
        reward = {None: 0, "l2": (first - second) ** 2, "is": ratio - np.log(ratio) - 1}[distance]
        expected = (1e-5 * reward - weights * (power / total + np.log(np.pi * total))).sum(-1)
        np.testing.assert_allclose(found.scores[:, joint], expected)
        masks = masks + posterior[:, joint, None].numpy() * np.array([first, second]) / total
    np.testing.assert_allclose(states.masks(found, posterior), masks)


@pytest.mark.parametrize("distance", ["l2", "is"])
def test_the_priors_slopes_are_its_gradient(distance):
    prior, spectra = Repulsion(distance, 0.3), [torch.tensor(table) for table in scene((1, 1))[0]]
    logs = torch.tensor([0.2, -0.4], dtype=torch.float64, requires_grad=True)
    parts = [log.exp() * table for log, table in zip(logs, spectra, strict=True)]
    prior.reward(*parts).sum().backward()
    torch.testing.assert_close(torch.cat([up - down for up, down in prior.slopes(*parts)]), logs.grad)


@pytest.mark.parametrize("distance", ["l2", "is"])
def test_an_overwhelming_prior_leaves_the_gains_bounded(distance):
    spectra, _, _, _, power = scene((3, 3))
    _, found = search(power, spectra, iterations=200, repulsion=Repulsion(distance, 1.0))
    assert found.scores.isfinite().all()
    assert all(
        (gain > 0).all() and (gain <= 10.01 * found.scales.gather(-1, found.leaders)).all() for gain in found.gains
    )


@pytest.mark.parametrize("sizes", [(4, 4), (3, 3, 3)])
def test_known_states_and_gains_are_recovered(sizes):
    spectra, states, gains, variance, _ = scene(sizes)
    model, found = search(variance, spectra)
    best = found.scores.argmax(-1)
    np.testing.assert_array_equal(best, np.ravel_multi_index(states, sizes))
    np.testing.assert_allclose([gain[range(30), best] for gain in model.all_gains(found)], gains, rtol=1e-3)


def test_bin_weights_follow_their_rules():
    power = torch.tensor([[0.0, 1, 3, 5, 6, 10], [0.1, 0.2, 0.1, 0.3, 2, 0.3]], dtype=torch.float64)
    ramp = bin_weights.ramp(power, (0.1, 0.6), (0.1, 2.0))
    np.testing.assert_allclose(ramp[0], [0, 0.1, (2 * 2 + 0.1 * 3) / 5, (2 * 4 + 0.1) / 5, 2, 2])
    np.testing.assert_array_equal(ramp[1], 1)  # a single weighted bin decides nothing
    np.testing.assert_allclose(bin_weights.around_mean(power, 0.3)[0], [0, 0.05, 0.65, 1.25, 1.55, 2.75])
    learned = bin_weights.learned(power, torch.tensor([1.0, 1, 1, 1, 16, 16]), 0.5)
    np.testing.assert_allclose(learned, [[0.5, 0.5, 0.5, 0.5, 2, 2]] * 2)
