import numpy as np
import pytest
import torch
from helpers import complex_normal, mix, random_mixing

from torchsep.kernels.spatial.wiener import GeneralFilter, StereoFilter, spectrum_filter

FRAMES, BINS = 6, 5


def literal(spectrum, mixing, prior):
    """Eqs. 4 and 20-22, one point at a time."""
    mean, variance = np.zeros(prior.shape, complex), np.zeros(prior.shape)
    numerator, denominator, likelihood = np.zeros(prior.shape), np.zeros(prior.shape), np.zeros(prior.shape[1:])
    for t, f in np.ndindex(prior.shape[1:]):
        a, sigma, x = mixing[:, :, f % mixing.shape[-1]], np.diag(prior[:, t, f]), spectrum[:, t, f]
        inverse = np.linalg.inv(a @ sigma @ a.conj().T)
        w = sigma @ a.conj().T @ inverse
        mean[:, t, f] = w @ x
        variance[:, t, f] = np.diag((np.eye(len(sigma)) - w @ a) @ sigma).real
        numerator[:, t, f], denominator[:, t, f] = (
            abs(a.conj().T @ inverse @ x) ** 2,
            np.diag(a.conj().T @ inverse @ a).real,
        )
        likelihood[t, f] = np.log(np.linalg.det(inverse).real / np.pi ** len(x)) - (x.conj() @ inverse @ x).real
    return mean, variance, numerator, denominator, likelihood


def case(channels, sources, per_frequency, decades=1, frames=FRAMES, seed=0):
    rng = np.random.default_rng(seed)
    mixing = random_mixing(rng, channels, sources, BINS if per_frequency else None)
    prior = 10 ** rng.uniform(-decades, decades, (sources, frames, BINS))
    truth = np.sqrt(prior) * complex_normal(rng, *prior.shape)
    return mix(mixing, truth), mixing, prior, truth


def posterior(spectrum, mixing, prior):
    wiener = spectrum_filter(spectrum, mixing)
    return wiener.mean(prior), wiener.variance(prior)


def everything(spectrum, mixing, prior):
    wiener = spectrum_filter(spectrum, mixing)
    return wiener.mean(prior), wiener.variance(prior), *wiener.gradient(prior, score=True)


@pytest.mark.parametrize("per_frequency", [False, True])
@pytest.mark.parametrize(("channels", "sources"), [(1, 2), (2, 2), (2, 3), (2, 6), (3, 3), (3, 5), (4, 6)])
def test_the_wiener_filter_equals_the_equations(channels, sources, per_frequency):
    arrays = case(channels, sources, per_frequency)[:3]
    for ours, theirs in zip(everything(*map(torch.from_numpy, arrays)), literal(*arrays), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


def test_stereo_takes_the_closed_form():
    for channels, kind in ((2, StereoFilter), (3, GeneralFilter)):
        assert type(spectrum_filter(*map(torch.from_numpy, case(channels, 4, False)[:2]))) is kind


@pytest.mark.parametrize("per_frequency", [False, True])
@pytest.mark.parametrize(("channels", "sources"), [(2, 1), (2, 2), (3, 2), (5, 3)])
def test_enough_channels_give_the_sources_exactly(channels, sources, per_frequency):
    spectrum, mixing, prior, truth = map(torch.from_numpy, case(channels, sources, per_frequency))
    mean, variance = posterior(spectrum, mixing, prior.flip(-1))
    torch.testing.assert_close(mean, truth)
    assert 0 <= variance.min() <= variance.max() < 1e-8


@pytest.mark.parametrize("per_frequency", [False, True])
@pytest.mark.parametrize("channels", [2, 3])
def test_float32_holds_over_80_db(channels, per_frequency):
    spectrum, mixing, prior, _ = case(channels, 4, per_frequency, decades=4, frames=200)
    narrow = [
        torch.from_numpy(a).to(torch.complex64 if np.iscomplexobj(a) else torch.float32)
        for a in (spectrum, mixing, prior)
    ]
    mean, variance = posterior(*narrow[:2], narrow[2])
    true_mean = literal(spectrum, mixing, prior)[0]
    # Eq. 22 cancels here even in float64. Its equal 1 / (1 / v_n + a_n^H C_without_n^-1 a_n) does not.
    without = [literal(spectrum, mixing, prior * (np.arange(4) != n)[:, None, None])[3][n] for n in range(4)]
    true_variance = 1 / (1 / prior + without)
    assert (mean.dtype, variance.dtype) == (torch.complex64, torch.float32)
    np.testing.assert_allclose(variance, true_variance, rtol=1e-3, atol=1e-8)
    assert (np.abs(mean.numpy() - true_mean) < 1e-4 * np.linalg.norm(spectrum, axis=0)).all()


@pytest.mark.parametrize("channels", [2, 3])
def test_variance_is_the_real_squared_error(channels):
    spectrum, mixing, prior, truth = map(torch.from_numpy, case(channels, 4, True, frames=2000))
    mean, variance = posterior(spectrum, mixing, prior)
    assert ((mean - truth).abs().square() / variance).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("per_frequency", [False, True])
@pytest.mark.parametrize(("channels", "sources"), [(2, 3), (3, 4), (3, 2)])
def test_a_batch_equals_its_items(channels, sources, per_frequency):
    items = [[torch.from_numpy(a) for a in case(channels, sources, per_frequency, seed=seed)[:3]] for seed in range(2)]
    together = everything(*(torch.stack(field) for field in zip(*items, strict=True)))
    for index, item in enumerate(items):
        torch.testing.assert_close([field[index] for field in together], everything(*item))


@pytest.mark.parametrize("channels", [2, 3])
def test_level_does_not_matter(channels):
    spectrum, mixing, prior, _ = map(torch.from_numpy, case(channels, 4, False))
    mean, variance = posterior(spectrum, mixing, prior)
    quiet_mean, quiet_variance = posterior(spectrum * 1e-6, mixing, prior * 1e-12)
    torch.testing.assert_close((quiet_mean * 1e6, quiet_variance * 1e12), (mean, variance))


@pytest.mark.parametrize("channels", [2, 3])
def test_sources_in_one_place_stay_finite(channels):
    spectrum, _, prior, _ = case(channels, 4, False, decades=4)
    mixing = torch.full((channels, 4, 1), channels**-0.5)
    for result in everything(torch.from_numpy(spectrum).cfloat(), mixing, torch.from_numpy(prior).float()):
        assert result.isfinite().all()
