import numpy as np
import pytest
import torch
from scipy.linalg import solve_toeplitz, toeplitz

from torchsep.kernels.codebooks import lpc


def process(order, seed=0):
    """A stable polynomial, and its spectrum on many bins."""
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0.5, 0.95, order // 2) * np.exp(1j * np.linspace(0.2, 2.9, order // 2))
    polynomial = np.poly([*poles, *poles.conj()]).real
    return polynomial, 1 / abs(np.fft.rfft(polynomial, 2048)) ** 2


@pytest.mark.parametrize("order", [2, 10, 16])
def test_a_known_process_is_recovered_and_survives_lsf(order):
    polynomial, spectrum = process(order)
    found, error = lpc.levinson(lpc.autocorrelation(torch.tensor(3 * spectrum), order))
    np.testing.assert_allclose(found, polynomial, atol=1e-8)
    assert float(error) == pytest.approx(3)
    lsf = lpc.to_lsf(found)
    assert (lsf.diff(prepend=torch.zeros(1), append=torch.tensor([np.pi])) > 0).all()
    np.testing.assert_allclose(lpc.lsf_spectrum(lsf, 1025), spectrum, rtol=1e-6)
    np.testing.assert_allclose(lpc.lsf_spectrum(lsf.float(), 1025), spectrum, rtol=1e-3)


def test_prediction_equals_the_normal_equations():
    lags = lpc.autocorrelation(torch.tensor(np.random.default_rng(0).exponential(size=(3, 33))), 6)
    polynomials, errors = lpc.levinson(lags)
    for row, polynomial in zip(lags.numpy(), polynomials, strict=True):
        np.testing.assert_allclose(-polynomial[1:], solve_toeplitz(row[:-1], row[1:]))
    table = lpc.prediction_errors(lags, polynomials)
    np.testing.assert_allclose(table, [[a @ toeplitz(r) @ a for a in polynomials.numpy()] for r in lags.numpy()])
    torch.testing.assert_close(table.diagonal(), errors)


def test_the_forms_on_spectra_give_in_float32_what_those_on_lags_do_in_float64():
    rng = np.random.default_rng(0)
    power = torch.tensor(10 ** rng.uniform(-3, 3, (5, 9)).repeat(16, 1)[:, :129])
    lags = lpc.autocorrelation(power, 8)
    polynomials = lpc.levinson(lags)[0]
    torch.testing.assert_close(lpc.lattice(power.float(), 8).double(), polynomials, rtol=0, atol=1e-3)
    errors = lpc.spectral_errors(power.float(), polynomials.float()).double()
    torch.testing.assert_close(errors, lpc.prediction_errors(lags, polynomials), rtol=1e-4, atol=0)
