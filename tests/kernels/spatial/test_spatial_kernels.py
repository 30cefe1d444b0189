"""LGM, multichannel NMF, DUET and the consistent filter."""

import numpy as np
import pytest
import torch
from helpers import assert_rises, complex_normal, mix, random_mixing

from torchsep.kernels.signal.neighbourhood import local_covariance
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.consistency import consistent_sources
from torchsep.kernels.spatial.lgm import lgm_step
from torchsep.kernels.spatial.wiener import covariance_filter, spectrum_filter
from torchsep.kernels.spectral.nmf import multichannel_step
from torchsep.layers import DuetLayer
from torchsep.layers.mixture import Mixture
from torchsep.layers.stack import run_stack
from torchsep.layers.stems import numbered
from torchsep.models.spatial.rank_one import RankOne
from torchsep.runtime.fitting import Fitting

SETUPS = pytest.mark.parametrize(("channels", "bins"), [(2, None), (2, 5), (3, None), (3, 5)])


def literal_slopes(covariance, mixing, prior):
    """a^H C^-1 R C^-1 a, a^H C^-1 a and the log-likelihood of covariances R (channel, channel, frame, freq)."""
    numerator, denominator, likelihood = np.zeros(prior.shape), np.zeros(prior.shape), np.zeros(prior.shape[1:])
    for t, f in np.ndindex(prior.shape[1:]):
        a, r = mixing[:, :, f % mixing.shape[-1]], covariance[:, :, t, f]
        model = a @ np.diag(prior[:, t, f]) @ a.conj().T
        inverse = np.linalg.inv(model)
        numerator[:, t, f] = np.diag(a.conj().T @ inverse @ r @ inverse @ a).real
        denominator[:, t, f] = np.diag(a.conj().T @ inverse @ a).real
        likelihood[t, f] = -np.log(np.linalg.det(np.pi * model).real) - np.trace(inverse @ r).real
    return numerator, denominator, likelihood


@pytest.mark.parametrize("size", [(1, 1), (3, 3), (10, 1), (2, 20)])
def test_local_covariance_is_the_mean_over_the_neighbourhood(size):
    spectrum = complex_normal(np.random.default_rng(0), 2, 12, 6)
    ours = local_covariance(torch.from_numpy(spectrum), size, real=False)
    for point in np.ndindex(12, 6):
        near = [slice(max(at - (n - 1) // 2, 0), at + n // 2 + 1) for at, n in zip(point, size, strict=True)]
        x = spectrum[:, *near].reshape(2, -1)
        np.testing.assert_allclose(ours[:, :, *point], x @ x.conj().T / x.shape[1])
    torch.testing.assert_close(local_covariance(torch.from_numpy(spectrum), size, real=True), ours.real)


@SETUPS
def test_lgm_step_equals_its_rule(channels, bins):
    rng = np.random.default_rng(0)
    spectrum, mixing = torch.from_numpy(complex_normal(rng, channels, 6, 5)), random_mixing(rng, channels, 4, bins)
    prior = rng.uniform(0.2, 2, (4, 6, 5))
    numerator, denominator, likelihood = literal_slopes(
        local_covariance(spectrum, (3, 3), False).numpy(), mixing, prior
    )
    local = covariance_filter(local_covariance(spectrum, (3, 3), real=not bins), torch.from_numpy(mixing))
    updated, total = lgm_step(local, torch.from_numpy(prior))
    np.testing.assert_allclose(updated, prior * numerator / denominator, rtol=1e-6)
    np.testing.assert_allclose(total, likelihood.sum(), rtol=1e-6)


def test_lgm_recovers_three_variances_from_a_stereo_covariance():
    angles = np.radians([10, 45, 80])
    mixing, truth = np.stack([np.cos(angles), np.sin(angles)]), np.random.default_rng(0).uniform(0.3, 3, (3, 4, 5))
    covariance = np.einsum("in,jn,ntf->ijtf", mixing, mixing, truth)
    local = covariance_filter(torch.from_numpy(covariance), torch.from_numpy(mixing[..., None]))
    found, history = Fitting().iterate(lambda prior: lgm_step(local, prior), torch.ones(3, 4, 5).double(), 2000)
    assert_rises(history)
    np.testing.assert_allclose(found, truth, rtol=1e-3)


@SETUPS
@pytest.mark.parametrize("weighted", [False, True])
def test_mnmf_step_equals_its_rule(channels, bins, weighted):
    rng = np.random.default_rng(0)
    spectrum, mixing = complex_normal(rng, channels, 6, 5), random_mixing(rng, channels, 4, bins)
    h, w = rng.uniform(0.2, 1, (4, 6, 2)), rng.uniform(0.2, 1, (4, 2, 5))
    weights = rng.uniform(0.5, 2, (6, 5)) if weighted else np.ones((6, 5))
    outer = spectrum[:, None] * spectrum.conj()
    numerator, denominator, likelihood = (weights * plane for plane in literal_slopes(outer, mixing, h @ w))
    new_h = h * np.einsum("ntf,nkf->ntk", numerator, w) / np.einsum("ntf,nkf->ntk", denominator, w)
    numerator, denominator, _ = (weights * plane for plane in literal_slopes(outer, mixing, new_h @ w))
    new_w = w * np.einsum("ntf,ntk->nkf", numerator, new_h) / np.einsum("ntf,ntk->nkf", denominator, new_h)

    blocks = [
        (
            part,
            spectrum_filter(torch.tensor(spectrum[:, part]), torch.tensor(mixing)),
            torch.tensor(weights[part]) if weighted else None,
        )
        for part in (slice(0, 4), slice(4, 6))
    ]
    activations, bases, total = multichannel_step(blocks, torch.tensor(h), torch.tensor(w))
    np.testing.assert_allclose(activations @ bases, new_h @ new_w, rtol=1e-6)
    np.testing.assert_allclose(total, likelihood.sum(), rtol=1e-6)


def test_mnmf_recovers_known_variances():
    rng = np.random.default_rng(0)
    truth = 10 ** rng.uniform(-0.5, 0.5, (3, 150, 1)) * 10 ** rng.uniform(-0.5, 0.5, (3, 1, 150))
    angles = np.radians([0, 60, 120])
    mixing = np.stack([np.cos(angles), np.sin(angles)])[..., None]
    spectrum = mix(mixing, np.sqrt(truth) * complex_normal(rng, *truth.shape))
    blocks = [(slice(None), spectrum_filter(torch.tensor(spectrum), torch.tensor(mixing)), None)]
    activations, bases = torch.ones(3, 150, 1).double(), torch.ones(3, 1, 150).double()
    for _ in range(60):
        activations, bases, _ = multichannel_step(blocks, activations, bases)
    assert np.median(abs(np.log((activations @ bases).numpy() / truth))) < 0.15


@pytest.mark.parametrize("bins", [None, 9])
def test_duet_projects_each_point_on_the_closest_direction(bins):
    rng = np.random.default_rng(0)
    mixing = random_mixing(rng, 2, 3, bins)
    mixture = Mixture(
        torch.from_numpy(rng.standard_normal((2, 60))), 100, Stft(16, 8), numbered(3), RankOne(torch.from_numpy(mixing))
    )
    spectra = run_stack([DuetLayer()], mixture, Fitting()).estimate.spectra()
    for t, f in np.ndindex(spectra.shape[2:]):
        a, x = mixing[:, :, f % mixing.shape[-1]], mixture.spectrum[:, t, f].numpy()
        projections = a.conj().T @ x
        closest = np.linalg.norm(x[:, None] - a * projections, axis=0).argmin()
        wanted = np.tile((x - a[:, closest] * projections[closest]) / 2, (3, 1))
        wanted[closest] = a[:, closest] * projections[closest]
        np.testing.assert_allclose(spectra[:, :, t, f], wanted, atol=1e-12)


@pytest.mark.parametrize(("channels", "sources"), [(2, 3), (2, 5), (3, 4)])
def test_consistent_filter_reaches_the_constrained_minimum(channels, sources):
    rng, samples = np.random.default_rng(0), 40
    mixing, start = random_mixing(rng, channels, sources), rng.standard_normal((sources, samples))
    models, hessian = [], np.zeros((sources * samples, sources * samples))
    for stft in (Stft(8, 4), Stft(16, 8, "hann")):
        matrix = stft.analyse(torch.eye(samples).double()).numpy()
        prior = 10 ** rng.uniform(-1, 1, (sources, *matrix.shape[1:]))
        models.append((stft, torch.from_numpy(prior)))
        # Inner bins stand for two of the full FFT, and each STFT is scaled to keep a signal's energy.
        count = np.r_[1, np.full(stft.bins - 2, 2), 1] * stft.hop / stft.length
        for n in range(sources):
            turn = slice(n * samples, (n + 1) * samples)
            hessian[turn, turn] += np.einsum("itf,jtf,tf->ij", matrix, matrix.conj(), count / prior[n]).real
    constraint, covariance = np.kron(mixing[..., 0], np.eye(samples)), np.linalg.inv(hessian)
    best = (
        covariance @ constraint.T @ np.linalg.solve(constraint @ covariance @ constraint.T, constraint @ start.ravel())
    )
    ours = consistent_sources(torch.from_numpy(start), torch.from_numpy(mixing), models, 60)
    np.testing.assert_allclose(ours.flatten(), best, atol=1e-6)
