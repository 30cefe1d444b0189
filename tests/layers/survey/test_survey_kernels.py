"""The kernels of the survey's later systems, each against a literal transcription of its equations."""

import itertools

import numpy as np
import pytest
import torch
from scipy import fft, signal, stats
from scipy.interpolate import CubicHermiteSpline

from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.survey import affinity, dct, emd, hearing, regression, risk, structures


def uniform(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).uniform(0.2, 2, shape))


def test_the_dct_is_that_of_each_windowed_frame_and_is_inverted():
    stft, wave = Stft(16, 8, "sine"), uniform(50) - 1
    window = np.sin(np.pi * (np.arange(16) + 0.5) / 16)
    found = dct.analyse(wave, stft)
    np.testing.assert_allclose(found[2], 4 * fft.dct(wave[8:24].numpy() * window / 8**0.5, norm="ortho"))
    torch.testing.assert_close(dct.synthesise(found, stft, 50), wave)


def test_dct_priors_give_the_posterior_means_and_the_gains_of_em():
    x, weights = uniform(3, 5) - 1.1, [torch.softmax(uniform(n), 0) for n in (2, 3)]
    variances = [uniform(n, 5) for n in (2, 3)]
    total, means, energies = 0, np.zeros((2, 3, 5)), np.zeros((2, 3, 5))
    for i, j in itertools.product(range(2), range(3)):
        own = np.stack([variances[0][i], variances[1][j]])[:, None]
        joint = float(weights[0][i] * weights[1][j]) * stats.norm.pdf(x, scale=own.sum(0) ** 0.5)
        mean = own / own.sum(0) * x.numpy()
        total, means = total + joint, means + joint * mean
        energies += joint * (mean**2 + own.prod(0) / own.sum(0)) / own
    masks, gains, score = dct.em_step(x.square(), weights, variances)
    np.testing.assert_allclose(masks * x, means / total)
    np.testing.assert_allclose(gains, (energies / total).mean((1, 2)))
    assert float(score) == pytest.approx(np.log(total).sum())


def test_the_laplacians_mixture_has_its_variance_and_nears_its_density():
    variances, x = dct.laplacian_variances(64, uniform(1)).numpy(), np.linspace(0.2, 3, 9)
    assert variances.mean() == pytest.approx(1)
    wanted = stats.laplace.pdf(x, scale=0.5**0.5)
    np.testing.assert_allclose(stats.norm.pdf(x, scale=variances**0.5).mean(0), wanted, rtol=0.03)


@pytest.mark.parametrize("costs", [risk.Costs(1, 1, 0), risk.Costs(0.7, 2, 0.1), risk.Costs(0.9, 8, 0.1)])
def test_no_decision_and_no_mask_has_less_risk(costs):
    power, posterior, total = uniform(12, 3), torch.softmax(12 * uniform(12, 4), -1), uniform(4, 3)
    present, wiener = torch.tensor([0.0, 0, 1, 1]).double(), uniform(4, 3, seed=1) / 2
    found, grid = risk.least_risk(power, posterior, present, wiener, total, costs), np.linspace(0, 1, 2001)[:, None]
    called = set()
    for frame in range(12):
        risks = np.zeros((2, len(grid), 3))
        for decision, state in itertools.product(range(2), range(4)):
            there, w = int(present[state]), wiener[state].numpy()
            error = (grid - (w if there else costs.residue)) ** 2 * power[frame].numpy()
            error += there * w * (1 - w) * total[state].numpy()
            cost = 1 if decision == there else costs.miss if there else costs.false_alarm
            risks[decision] += cost * float(posterior[frame, state]) * error
        risks[0, grid[:, 0].round(6) != costs.residue] = np.inf
        called.add(best := risks.min(1).sum(-1).argmin())
        np.testing.assert_allclose(found[frame], grid[risks[best].argmin(0), 0], atol=5e-4)
    if costs == (1, 1, 0):
        torch.testing.assert_close(found, (posterior * present) @ wiener)
    else:
        assert called == {0, 1}


def test_an_envelope_is_the_hermite_spline_through_the_maxima():
    wave = uniform(60).numpy()
    knots = np.array([0, *signal.argrelmax(wave)[0], 59])
    before, after = np.r_[0, knots[:-1]], np.r_[knots[1:], 59]
    spline = CubicHermiteSpline(knots, wave[knots], (wave[after] - wave[before]) / (after - before))
    np.testing.assert_allclose(emd.upper_envelope(torch.from_numpy(wave)), spline(np.arange(60)))


def test_modes_part_two_tones_and_sum_to_the_signal():
    tones = torch.sin(torch.outer(torch.tensor([0.5, 0.06]), torch.arange(2000.0))).double()
    found = emd.modes(tones.sum(0), 3, 6)
    torch.testing.assert_close(found.sum(0), tones.sum(0))
    assert (found[:2] - tones)[:, 300:-300].std(-1).max() < 0.05


def test_known_notes_and_their_harmonic_structures_are_recovered():
    rng, hertz, orders = np.random.default_rng(0), torch.arange(600.0).double() * 8, np.arange(1, 21)
    candidates, decibels = (
        100 * 2 ** (torch.arange(240).double() / 80),
        np.stack([-2.0 * (orders - 1), 6 - 6.0 * orders]),
    )
    pitches = torch.stack([candidates[rng.integers(low, low + 50, 60)] for low in (20, 110)])
    lobes = np.exp(-((hertz.numpy() - (pitches.numpy()[..., None] * orders)[..., None]) ** 2) / 128)
    parts = torch.from_numpy(np.einsum("nh,nthf->ntf", 10 ** (decibels / 20), lobes))
    notes = structures.strongest_notes(parts.sum(0), hertz, 8, candidates, 2)
    assert ((notes.pitches.sort(0).values / pitches).log2().abs() < 0.02).double().mean() > 0.8
    found = structures.clustered(notes, structures.structures_of(parts.sum(0), notes.pitches, 8), 10)
    np.testing.assert_allclose(found.structures[:, :4], decibels[:, :4], atol=3)
    templates = structures.templates(torch.from_numpy(decibels), candidates, hertz, 8)
    played = structures.played(parts.sum(0), templates, (-found.out_of_range(candidates) / 8).exp(), 2)
    assert (played - parts).norm() < 0.35 * parts.norm()


def test_a_structure_holds_the_peaks_at_the_harmonics_in_decibels():
    magnitude = uniform(1, 40) ** 4
    peaks = [float(magnitude[0, 5 * h - 1 : 5 * h + 2].max()) if 5 * h < 40 else 1e-9 for h in range(1, 21)]
    found = structures.structures_of(magnitude, torch.tensor([[50.0]]), 10)
    np.testing.assert_allclose(found[0, 0], np.maximum(20 * np.log10(np.divide(peaks, max(peaks))), -50), atol=1e-5)


def test_affinities_follow_their_formula_and_the_embedding_parts_two_rings():
    first, second, scales, weights = uniform(4, 2), uniform(5, 2), torch.tensor([[1, np.inf], [0.5, 2]]), uniform(2)
    steps = (first[:, None] - second).numpy()
    wanted = sum(float(w) * np.exp(-((steps / s.numpy()) ** 2).sum(-1)) for s, w in zip(scales, weights, strict=True))
    np.testing.assert_allclose(affinity.affinities(first, second, scales, weights), wanted)
    turns = torch.arange(40.0).double() * (np.pi / 20)
    rings = torch.cat([size * torch.stack([turns.cos(), turns.sin()], -1) for size in (1, 3)])
    rows = affinity.embedding(affinity.affinities(rings, rings, torch.full((1, 2), 0.5), torch.ones(1)), 2)
    np.testing.assert_allclose(rows @ rows.T, np.kron(np.eye(2), np.ones((40, 40))), atol=1e-3)


def test_mel_bands_are_means_under_triangles_and_masks_come_back_between_their_centres():
    hertz, power = torch.linspace(0, 4000, 129).double(), uniform(3, 129)
    mels = 2595 * np.log10(1 + hertz.numpy() / 700)
    centres = np.linspace(0, mels[-1], 10)
    filters = np.stack([np.interp(mels, centres, row) for row in np.eye(10)])
    wanted = power.sqrt().numpy() @ filters.T / filters.sum(-1)
    np.testing.assert_allclose(hearing.mel_magnitudes(power, hertz, 10), wanted)
    np.testing.assert_allclose(hearing.MEL.to_bins(uniform(10), hertz), np.interp(mels, centres, uniform(10)))


def test_sones_grow_as_the_power_law_and_leave_out_what_is_masked():
    hertz, tone, neighbour = torch.linspace(0, 8000, 513).double(), torch.zeros(1, 513), torch.zeros(1, 513)
    tone[0, 64], neighbour[0, 72] = 1e3, 0.02
    loud, alone, both = (hearing.sones(x.double(), hertz, 80)[0] for x in (tone, neighbour, tone + neighbour))
    assert float(hearing.sones(16 * tone.double(), hertz, 80).sum() / loud.sum()) == pytest.approx(16**0.23, rel=1e-3)
    assert alone.max() > 0.05
    assert not both[alone > 0].any()
    barks = 13 * np.arctan(0.00076 * hertz.numpy()) + 3.5 * np.arctan((hertz.numpy() / 7500) ** 2)
    centres, power = np.linspace(0, barks[-1], 20), uniform(513) ** 8
    heard = [np.interp(barks, centres, row) @ (power * hearing.ear_response(hertz)).numpy() for row in np.eye(20)]
    for band, found in enumerate(hearing.sones(power[None], hertz, 20)[0]):
        step = centres[band] - centres + 0.474
        threshold = 0.01 * np.average(heard, weights=10 ** (1.581 + 0.75 * step - 1.75 * (1 + step**2) ** 0.5)) + 1e-3
        assert float(found) == pytest.approx(max(heard[band], threshold) ** 0.23 - threshold**0.23)


def test_regressors_are_sparse_activations_in_context_and_the_ridge_is_least_squares():
    magnitudes, bases = uniform(6, 5), uniform(3, 1, 5)
    flat, gains = bases[:, 0], (magnitudes.sum(-1, keepdim=True) / bases.sum()).expand(-1, 3)
    for _ in range(regression.ENCODING_STEPS):
        gains = gains * (magnitudes @ flat.T) / (gains @ flat @ flat.T + 0.3)  # eq. 2.43
    found = regression.regressors(magnitudes, bases, 0.3, 1)
    torch.testing.assert_close(found[2], gains[1:4].T.flatten(), rtol=1e-5, atol=1e-6)
    loading = (0.1 * found.square().sum(0).mean()).sqrt() * torch.eye(9)
    wanted = np.linalg.lstsq(torch.cat([found, loading]), torch.cat([magnitudes, torch.zeros(9, 5)]))[0]
    np.testing.assert_allclose(regression.ridge(found.T @ found, found.T @ magnitudes, 0.1), wanted, atol=1e-6)
