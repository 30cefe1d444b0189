"""AuxIVA, ILRMA, FastMNMF and WPE: against their equations, against other libraries, and by their properties."""

import numpy as np
import pytest
import torch
from helpers import RATE, assert_rises, complex_normal, sdr, talk
from nara_wpe.wpe import wpe_v6
from pyroomacoustics import bss
from ssspy.bss.ilrma import GaussILRMA
from ssspy.bss.mnmf import FastGaussMNMF

import torchsep
from torchsep import ConfigError
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial import demixing
from torchsep.kernels.spatial.prediction import delayed_prediction
from torchsep.models import Demixed, FullRank, reverberation
from torchsep.models import demixing as fits
from torchsep.runtime.fitting import Fitting

M, FRAMES, BINS, RANK, STEPS = 3, 80, 9, 2, 6
PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-5), (torch.complex64, 2e-3)])


@pytest.fixture(autouse=True)
def fused_forms():
    with torch.no_grad():
        yield


def problem(seed=0, frames=FRAMES):
    """A mixture (M, frame, freq) of sources with NMF variances, its mixing (freq, M, M), and factors to start from."""
    rng = np.random.default_rng(seed)
    variances = rng.gamma(0.3, size=(M, frames, RANK)) @ rng.uniform(0.5, 1, (M, RANK, BINS)) + 1e-3
    mixing = np.eye(M) + 0.4 * complex_normal(rng, BINS, M, M)
    spectrum = np.einsum("fmn,ntf->mtf", mixing, np.sqrt(variances) * complex_normal(rng, M, frames, BINS))
    return spectrum, mixing, rng.uniform(0.1, 1, (M, frames, RANK)), rng.uniform(0.1, 1, (M, RANK, BINS))


def begin(spectrum):
    return demixing.demix(spectrum, fits.identity(spectrum))


def factorised(spectrum, activations, bases, update, steps=STEPS, weights=None):
    gains = (fits.one_row_each if update == "fixed" else fits.leaky_rows)(M, spectrum)
    start = fits.Factorised(
        begin(spectrum), gains, *(torch.as_tensor(x).to(spectrum.real) for x in (activations, bases))
    )
    return fits.fit_factorised(spectrum, start, update, steps, Fitting(), weights)


def assert_same_rows(ours, theirs, tolerance):
    """Demixers (M, M, freq) and (freq, M, M), whose rows have any scale."""
    ours, theirs = (
        rows / np.linalg.norm(rows, axis=-1, keepdims=True) for rows in (ours.movedim(-1, 0).numpy(), theirs)
    )
    np.testing.assert_allclose(ours, theirs, atol=tolerance)
    assert np.abs(ours - np.eye(M)).max() > 0.3


def test_projection_follows_its_equations():
    (spectrum, mixing, activations, bases), rng = problem(), np.random.default_rng(1)
    gains, weights, prior = rng.random((M, M, BINS)), rng.random((FRAMES, BINS)), activations @ bases
    state = demixing.demix(torch.tensor(spectrum), torch.tensor(mixing).movedim(0, -1))
    found = demixing.iterative_projection(torch.tensor(spectrum), state, *map(torch.tensor, (gains, prior, weights)))
    for f in range(BINS):
        demixer, x = mixing[f].copy(), spectrum[..., f]
        for m in range(M):
            terms = (
                weights[t, f]
                * (np.outer(x[:, t], x[:, t].conj()) + FLOOR * np.eye(M))
                / (gains[:, m, f] @ prior[:, t, f])
                for t in range(FRAMES)
            )
            covariance = sum(terms) / weights[:, f].sum()
            w = np.linalg.solve(demixer @ covariance, np.eye(M)[m])
            demixer[m] = w.conj() / np.sqrt((w.conj() @ covariance @ w).real)
        np.testing.assert_allclose(found.demixer[..., f], demixer, atol=1e-9)
        np.testing.assert_allclose(
            found.power[..., f], abs(demixer @ x) ** 2 + FLOOR * (abs(demixer) ** 2).sum(1)[:, None]
        )
        assert found.log_det[f] == pytest.approx(2 * np.log(abs(np.linalg.det(demixer))))


def test_a_demixed_model_is_the_full_rank_one_with_its_covariances():
    spectrum, mixing, activations, bases = map(torch.tensor, problem())
    model = Demixed.of(mixing.movedim(0, -1), bases[:, :1].expand(-1, M, -1) ** torch.arange(M)[:, None])[0]
    full, prior = FullRank(model.covariances()), activations @ bases
    torch.testing.assert_close(model.covariances()[:, :M].sum(1), torch.ones(M, BINS).double())
    torch.testing.assert_close(model.posteriors(spectrum, prior), full.posteriors(spectrum, prior))
    for noise in (None, 0.1):
        ours, theirs = (spatial.log_likelihood(spectrum, prior, noise) for spatial in (model, full))
        assert float(ours) == pytest.approx(float(theirs), rel=1e-6 if noise is None else 1e-2)
    ours, theirs = (spatial.likelihood(spectrum).gradient(prior)[:2] for spatial in (model, full))
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-5)


@PRECISIONS
@pytest.mark.parametrize("contrast", ["laplace", "gauss"])
def test_auxiva_agrees_with_pyroomacoustics(contrast, dtype, tolerance):
    spectrum = torch.tensor(problem()[0]).to(dtype)
    state, history = fits.fit_iva(spectrum, begin(spectrum), M, contrast, STEPS, Fitting())
    theirs = bss.auxiva(problem()[0].transpose(1, 2, 0), n_iter=STEPS, model=contrast, return_filters=True)[1]
    assert_same_rows(state.demixer, theirs, tolerance)
    assert_rises(history)


@PRECISIONS
def test_ilrma_agrees_with_ssspy(dtype, tolerance):
    spectrum, _, activations, bases = problem()
    theirs = GaussILRMA(RANK, scale_restoration=False)
    theirs(spectrum.swapaxes(1, 2), STEPS, basis=bases.swapaxes(1, 2), activation=activations.swapaxes(1, 2))
    ours = factorised(torch.tensor(spectrum).to(dtype), activations, bases, "fixed")[0]
    assert_same_rows(ours.state.demixer, theirs.demix_filter, tolerance)


@PRECISIONS
def test_fastmnmf_agrees_with_ssspy(dtype, tolerance):
    spectrum, _, activations, bases = problem()
    theirs, gains = FastGaussMNMF(RANK, normalization=False), fits.leaky_rows(M, torch.tensor(spectrum)).numpy()
    start = {"basis": bases.swapaxes(1, 2), "activation": activations.swapaxes(1, 2)}
    theirs(spectrum.swapaxes(1, 2), STEPS, **start, spatial=np.tile(gains[..., 0], (BINS, 1, 1)))
    ours = factorised(torch.tensor(spectrum).to(dtype), activations, bases, "per_bin")[0]
    assert_same_rows(ours.state.demixer, theirs.diagonalizer, tolerance)
    np.testing.assert_allclose(ours.gains.movedim(-1, 0), theirs.spatial, rtol=10 * tolerance)


@PRECISIONS
def test_wpe_agrees_with_nara_wpe(dtype, tolerance):
    spectrum = problem(frames=400)[0]
    spectrum[:, 3:] += 0.5 * spectrum[::-1, :-3]
    late, history = reverberation.late_part(torch.tensor(spectrum).to(dtype), 2, 4, 3, Fitting(), least=0, loading=0)
    theirs = wpe_v6(spectrum.transpose(2, 0, 1), 4, 2, 3).transpose(1, 2, 0)
    assert np.linalg.norm(spectrum - late.numpy() - theirs) < tolerance * np.linalg.norm(spectrum - theirs)
    assert_rises(history)


def test_prediction_finds_each_rows_own_echo():
    rows = torch.tensor(complex_normal(np.random.default_rng(0), 2, FRAMES, BINS))
    echoes = torch.zeros_like(rows)
    echoes[0, 2:], echoes[1, 3:] = 0.5j * rows[0, :-2], -0.3 * rows[1, :-3]
    found = delayed_prediction(echoes.sum(0, keepdim=True), rows, torch.ones(FRAMES, BINS).double(), 2, 3, 0, 2)
    torch.testing.assert_close(found[:, 0], echoes)


def test_unpredicted_reverberation_is_shared_by_the_echoes_power_in_each_channel():
    rng, taps = np.random.default_rng(0), reverberation.SOURCE_TAPS
    late, sources = (torch.tensor(complex_normal(rng, 2, rows, FRAMES, BINS)) for rows in (4, 3))
    gains, echoes = torch.tensor(rng.uniform(0.1, 1, (2, 3, 4))), torch.full(sources.shape, FLOOR, dtype=torch.float64)
    for lag in range(1, taps + 1):
        echoes[..., lag:, :] += reverberation.DECAY ** (lag - 1) * sources[..., :-lag, :].abs().square()
    variances = echoes.sum(1) + reverberation.SOURCE_LOADING * echoes.sum(1).mean(1, keepdim=True)
    predicted = delayed_prediction(late, sources, variances, 1, taps, reverberation.SOURCE_LOADING, 3)
    shares = torch.einsum("bstf,bsc->bsctf", echoes, gains)
    wanted = predicted + shares / shares.sum(1, keepdim=True) * (late - predicted.sum(1))[:, None]
    torch.testing.assert_close(reverberation.late_of_each(late, sources, gains), wanted)


@pytest.mark.parametrize("update", ["fixed", "shared", "per_bin"])
def test_the_likelihood_rises_and_a_batch_equals_its_items(update):
    spectra, _, activations, bases = (torch.tensor(np.stack(pair)) for pair in zip(problem(0), problem(1), strict=True))
    weights = torch.rand(2, FRAMES, BINS, generator=torch.Generator().manual_seed(0)).double() + 0.5
    together, history = factorised(spectra, activations, bases, update, weights=weights)
    assert_rises(history)
    alone = factorised(spectra[1], activations[1], bases[1], update, weights=weights[1])[0]
    torch.testing.assert_close(together.state.demixer[1], alone.state.demixer)


def test_ilrma_recovers_a_known_mixing():
    spectrum, mixing, activations, bases = problem(frames=1000)
    demixer = factorised(torch.tensor(spectrum).cfloat(), activations, bases, "fixed", 40)[0].state.demixer
    gains = np.abs(demixer.movedim(-1, 0).numpy() @ mixing) ** 2
    assert (gains.max(-1) / gains.sum(-1)).min() > 0.99
    assert (gains.argmax(-1) == gains[0].argmax(-1)).all()


@pytest.mark.parametrize("method", ["auxiva", "ilrma", "fastmnmf", "wpe-ilrma", "ild-ipd-auxiva", "auxiva-gsmm"])
@pytest.mark.parametrize("channels", [2, 3])
def test_the_layers_separate_at_any_level(method, channels):
    images = talk((-40, 30), channels=channels)
    loud, quiet = (
        torchsep.separate(images.sum(0) * level, RATE, method, n_sources=2).images / level for level in (1e3, 1e-4)
    )
    assert sdr(images, loud).mean() > sdr(images, images.sum(0) / 2).mean() + 6
    assert sdr(images, quiet).mean() == pytest.approx(sdr(images, loud).mean(), abs=0.3)


@pytest.mark.parametrize("kind", ["ilrma", "fastmnmf"])
def test_demixing_layers_take_a_source_model(kind):
    images = talk((-40, 30))
    result = torchsep.separate(images.sum(0), RATE, kind, n_sources=2, overrides=[f"{kind}.models=[gsmm]"])
    assert result.models[f"0.{kind}/0.gsmm"].spectra.shape[:2] == (2, 8)
    assert isinstance(result.models[f"0.{kind}"].spatial, Demixed)
    assert sdr(images, result.images).mean() > sdr(images, images.sum(0) / 2).mean() + 6


@pytest.mark.parametrize("method", ["auxiva", "ilrma", "fastmnmf", "wpe-noise"])
def test_silence_and_copied_channels_inside_a_batch_stay_finite(method):
    mixture = talk((-40, 30), channels=3, seconds=2).sum(0)
    audio = np.stack([mixture, 0 * mixture, mixture[[0, 1, 1]], mixture * [[1], [0], [1]]])
    stems = torchsep.separate(audio, RATE, method.replace("wpe-noise", "array"), n_sources=2).images
    np.testing.assert_allclose(stems.sum(1), audio, atol=1e-4)
    assert stems.abs().max() < 3 * abs(audio).max()


def test_too_few_microphones_are_named_as_the_cause():
    with pytest.raises(ConfigError, match="ilrma needs a microphone for each source, and there are 2 for 3"):
        torchsep.separate(talk().sum(0), RATE, "ilrma", n_sources=3)
    with pytest.raises(ConfigError, match="separates no sources"):
        torchsep.separate(talk().sum(0), RATE, "wpe", n_sources=3)
