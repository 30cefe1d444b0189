"""`torchsep.models` as a researcher uses it. The kernels behind it are tested against their equations elsewhere."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import RATE, assert_rises, band, pan, solo, talk
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import torchsep
from torchsep import ConfigError, InputError, functional, models
from torchsep.kernels.codebooks import lpc
from torchsep.models import AR, GMM, GSMM, LGM, MNMF, NMF, Dictionary, FullRank, IldIpd, RankOne
from torchsep.models.base import map_tensors

GAINS = torch.tensor(pan(15, 45, 75))


def positive(*shape, seed=0, spread=1.5):
    return torch.from_numpy(np.random.default_rng(seed).lognormal(0, spread, shape))


def mixture(seed=0):
    """A spectrum (2, 60, 33) from a known MNMF, and that model."""
    truth = MNMF(RankOne.of(GAINS), positive(3, 60, 2, seed=seed, spread=2), positive(3, 2, 33, seed=seed + 9))
    return truth.sample(seed).sum(0), truth


def powers(seed=0):
    return GMM(torch.tensor([0.5, 0.3, 0.2]).double(), positive(3, 33)).sample(200, seed).abs().square()


def spectra(seed=0):
    return mixture(seed)[0]


# Each model's data, the power of the level in it, and its arguments.
FITS = {
    GMM: (powers, 2, {"states": 3}),
    GSMM: (powers, 2, {"states": 3}),
    NMF: (powers, 2, {"rank": 3}),
    AR: (powers, 2, {"states": 3, "order": 4}),
    Dictionary: (powers, 2, {"rank": 3, "lags": 2}),
    LGM: (spectra, 1, {"mixing": GAINS, "neighbourhood": (1, 1)}),
    MNMF: (spectra, 1, {"mixing": GAINS, "rank": 2}),
    IldIpd: (spectra, 1, {"sources": 3}),
}
each_model = pytest.mark.parametrize("kind", FITS, ids=lambda kind: kind.__name__)


@each_model
def test_a_fit_rises_goes_on_from_init_and_is_frozen(kind):
    make, _, arguments = FITS[kind]
    data, before = make(), make()
    first = kind.fit(data.numpy(), **arguments, iterations=3)
    second = kind.fit(data, **arguments, iterations=8, init=first)
    assert type(second) is kind
    assert kind is Dictionary or second.history[0] >= first.history[-1]  # that keeps no activations
    assert second.history[-1] >= first.history[-1]
    assert_rises(first.history)
    assert torch.equal(data, before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        second.history = None


@each_model
def test_a_batch_equals_its_items_at_any_level(kind):
    make, exponent, arguments = FITS[kind]
    items = [make(0), make(1) * 1e-5**exponent]
    batch = kind.fit(torch.stack(items), **arguments, iterations=3)
    for index, item in enumerate(items):
        alone = kind.fit(item, **arguments, iterations=3)
        for name, value in vars(alone).items():
            if torch.is_tensor(value):
                torch.testing.assert_close(
                    getattr(batch, name)[index], value, rtol=1e-5, atol=1e-6 * float(value.abs().max())
                )
    loud = kind.fit(make(1), **arguments, iterations=3).history
    torch.testing.assert_close(batch.history[1].diff(), loud.diff(), rtol=1e-4, atol=1e-7)


@each_model
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_silence_gives_a_finite_model_in_the_datas_precision(kind, dtype):
    make, _, arguments = FITS[kind]
    data = torch.zeros_like(make(), dtype=dtype if make is powers else dtype.to_complex())

    def check(tensor):
        assert tensor.isfinite().all()
        assert tensor.real.dtype == dtype
        return tensor

    map_tensors(check, kind.fit(data, **arguments, iterations=2))


@pytest.mark.parametrize("kind", [GMM, GSMM, AR])
@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_states_are_scored_as_the_equations_say(kind, noise):
    model, data = kind.fit(powers(), **FITS[kind][2]), 30 * powers(1)[:20]
    power, shapes = data.numpy()[:, None, None], model.spectra.numpy()[:, None]
    gains = np.ones(1) if kind is GMM else np.geomspace(1e-2, 1e4, 4000)
    total = gains[:, None] * shapes + noise
    joint = np.log(model.weights.numpy()) - (np.log(np.pi * total) + power / total).sum(-1).min(-1)
    assert float(model.log_likelihood(data, noise)) == pytest.approx(logsumexp(joint, 1).mean() / 33, abs=1e-3)
    np.testing.assert_allclose(
        model.posteriors(data, noise), np.exp(joint - logsumexp(joint, 1, keepdims=True)), atol=1e-2
    )
    decoded = model.variances(data, noise).numpy() + noise
    best = (joint - np.log(model.weights.numpy()))[np.arange(20), joint.argmax(1)]
    np.testing.assert_allclose(-(np.log(np.pi * decoded) + data.numpy() / decoded).sum(-1), best, atol=0.02)


def test_samples_have_the_models_weights_and_spectra():
    truth = GMM(torch.tensor([0.7, 0.3]).double(), positive(2, 33))
    assert torch.equal(truth.sample(5, seed=1), truth.sample(5, seed=1))
    found = GMM.fit(truth.sample(4000).abs().square(), states=2)
    order = found.weights.argsort(descending=True)
    torch.testing.assert_close(found.weights[order], truth.weights, atol=0.03, rtol=0)
    torch.testing.assert_close(found.spectra[order], truth.spectra, atol=0, rtol=0.15)


def test_ar_finds_known_filters_and_heeds_the_noise():
    truth = AR.of(torch.tensor([[1, -1.2, 0.7], [1, 1.0, 0.6]]).double(), 65)
    torch.testing.assert_close(lpc.to_lsf(truth.polynomials), truth.lsf)
    clean = truth.sample(600)
    noisy = (
        clean + 2**0.5 * torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(1))
    ).abs() ** 2

    def error(power, noise):
        found = AR.fit(power, 2, 2, noise=noise).polynomials
        return float((found[found[:, 1].argsort()] - truth.polynomials).abs().max())

    assert error(clean.abs() ** 2, 0) < 0.05
    assert error(noisy, 2.0) < error(noisy, 0) / 2


def test_nmf_scores_splits_and_samples_by_its_variances():
    model = NMF(positive(300, 2), positive(2, 33, seed=1))
    power, total = model.sample().abs().square(), model.variances() + 0.3
    assert float((power / model.variances()).mean()) == pytest.approx(1, abs=0.05)
    torch.testing.assert_close(model.log_likelihood(power, 0.3), -((torch.pi * total).log() + power / total).mean())
    torch.testing.assert_close(model.posteriors(0.3).sum(0), model.variances() / total)
    shorter = NMF.fit(power[:100], init=model, iterations=5)
    assert shorter.activations.shape == (100, 2)
    assert shorter.history[0] > NMF.fit(power[:100], 2, start_iterations=1).history[0]


def test_a_dictionary_encodes_what_it_can_reconstruct():
    target = 1e-6 * Dictionary(positive(2, 1, 33)).reconstruct(positive(50, 2, seed=1))
    model = Dictionary.fit(target, 2, iterations=500)
    assert (model.reconstruct(model.encode(target, 200)) - target).norm() < 0.01 * target.norm()


@pytest.mark.parametrize("noise", [None, 0.4])
@pytest.mark.parametrize("full", [False, True])
def test_a_mixture_is_scored_and_filtered_as_the_equations_say(noise, full):
    spectrum, truth = mixture()
    shapes = torch.einsum("an,bn->nab", GAINS, GAINS)[:, None].expand(-1, 33, -1, -1) + 0j
    if full:
        shapes = 0.8 * shapes + 0.1 * torch.tensor([[1, 0.5j], [-0.5j, 1]])
        truth = dataclasses.replace(truth, spatial=FullRank.of(7 * shapes))
    images = truth.variances()[..., None, None] * shapes[:, None]
    total, x = images.sum(0) + (noise or 0) * torch.eye(2), spectrum.permute(1, 2, 0).unsqueeze(-1)
    score = -(torch.pi * total).det().real.log() - (x.mH @ total.inverse() @ x).real[..., 0, 0]
    torch.testing.assert_close(truth.log_likelihood(spectrum, noise), score.mean())
    mean, variance = truth.posteriors(spectrum, noise)
    torch.testing.assert_close(mean, (images @ total.inverse() @ x)[..., 0].permute(0, 3, 1, 2), rtol=1e-5, atol=1e-5)
    errors = (images - images @ total.inverse() @ images).diagonal(dim1=-2, dim2=-1).sum(-1).real
    torch.testing.assert_close(variance, errors, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", [LGM, MNMF])
def test_mixture_models_do_better_for_knowing_the_noise(kind):
    clean, truth = mixture()
    spectrum = clean + 4 * torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(5))

    def error(noise):
        model = kind.fit(spectrum, GAINS, noise=noise, **({"rank": 2} if kind is MNMF else {}))
        assert model.history[-1] > model.history[0]
        return (model.posteriors(spectrum, noise).mean - truth.sample()).norm()

    assert error(16.0) < 0.9 * error(None)


@pytest.mark.parametrize("noise", [None, 0.5])
def test_full_rank_finds_known_covariances(noise):
    factors = torch.randn(2, 5, 2, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    truth, variances = FullRank.of(factors @ factors.mH), positive(2, 3000, 5)
    spectrum = truth.sample(variances).sum(0)
    spectrum += (noise or 0) ** 0.5 * torch.randn(
        spectrum.shape, dtype=spectrum.dtype, generator=torch.Generator().manual_seed(3)
    )
    found = FullRank.fit(spectrum, variances, noise=noise, iterations=30)
    assert_rises(found.history)
    assert (found.matrices - truth.matrices).abs().max() < 0.07
    assert FullRank.fit(spectrum, variances, noise=noise, init=truth).history[0] > found.history[0]
    learned = MNMF.fit(spectrum[:, :100], GAINS[:, ::2], learn_covariances=True, noise=noise, iterations=10)
    assert isinstance(learned.spatial, FullRank)
    assert_rises(learned.history)


def test_rank_one_finds_the_gains_and_keeps_the_order_of_init():
    spectrum = functional.stft(band(GAINS.numpy()).sum(0), 512)
    torch.testing.assert_close(RankOne.fit(spectrum, 3, noise=1e-6).mixing[..., 0], GAINS, atol=0.01, rtol=0)
    found = RankOne.fit(torch.stack([spectrum] * 2), init=RankOne.of(pan(72, 18, 43)))
    torch.testing.assert_close(found.mixing[1, ..., 0], GAINS[:, [2, 0, 1]], atol=0.01, rtol=0)
    assert MNMF.fit(spectrum, sources=3, iterations=1).bases.shape == (3, 8, 257)


@pytest.mark.parametrize("channels", [2, 4])
def test_ild_ipd_separates_a_room_and_recovers_its_own_samples(channels):
    images = functional.stft(talk(channels=channels, seconds=3), 512, 128)
    model = IldIpd.fit(images.sum(0), 3, sample_rate=RATE, noise=1e-9)
    errors = (model.posteriors(images.sum(0))[:, None, None] * images.sum(0) - images).abs().square().sum((2, 3, 4))
    nothing = (images.sum(0) / 3 - images).abs().square().sum()
    assert errors[linear_sum_assignment(errors)].sum() < nothing
    drawn = model.sample(1500)
    refitted = IldIpd.fit(drawn, init=model, iterations=3)
    assert 0 < refitted.log_likelihood(drawn) - model.log_likelihood(drawn) < 0.05 * model.log_likelihood(drawn)
    if channels == 2:
        assert (refitted.polar()[2] - model.polar()[2]).abs().median() < 0.01


@pytest.mark.parametrize("kind", [GMM, GSMM])
def test_training_takes_the_steps_of_fit(kind):
    start, power = kind.fit(powers(1), 3, iterations=1), powers()
    start = kind(start.weights, start.spectra)
    trained, fitted = start.updated(start.statistics(power)[0]), kind.fit(power, init=start, iterations=1)
    torch.testing.assert_close(fitted.weights, trained.weights)
    ratios = fitted.spectra / trained.spectra
    torch.testing.assert_close(
        ratios, (ratios.mean() if kind is GSMM else 1) * torch.ones_like(ratios), rtol=1e-5, atol=0
    )


@pytest.mark.parametrize(("name", "kind"), [("gmm", GMM), ("gsmm", GSMM), ("ar", AR), ("nmf", Dictionary)])
def test_a_trained_codebook_is_a_model_that_knows_its_source(name, kind):
    (book,) = torchsep.train([solo("piano", 1)], name, sample_rate=RATE, overrides=[f"sample_rate={RATE}"]).codebooks
    assert isinstance(book, models.Codebook)
    model = book.model
    assert type(model) is kind

    def score(source):
        power = functional.stft(solo(source, 2), book.stft.length, book.stft.hop, book.stft.window).abs() ** 2 + 0.05
        if kind is Dictionary:
            return -(model.reconstruct(model.encode(power)) - power).norm() / power.norm()
        return model.log_likelihood(power) + power.log().mean()

    assert score("piano") > score("flute")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: GMM.fit(spectra()), InputError, r"abs\(\) \*\* 2"),
        (lambda: GMM.fit(powers()[0]), InputError, r"\(\.\.\., frame, freq\), not \(33,\)"),
        (lambda: GSMM.fit(powers().log()), InputError, "negative"),
        (lambda: NMF.fit(powers(), noise=torch.ones(7)), InputError, "noise"),
        (lambda: NMF.fit(powers(), noise=-1), InputError, "noise has negative"),
        (lambda: GMM.fit(powers(), states=0), ConfigError, "states must be a whole number"),
        (lambda: GMM.fit(powers()[:, :9], init=GMM.fit(powers())), InputError, "33 bins where the data has 9"),
        (lambda: GMM.fit(powers(), init=NMF.fit(powers())), ConfigError, "not NMF"),
        (lambda: AR.fit(powers(), order=3), ConfigError, "even"),
        (lambda: Dictionary.fit(powers(), cost="kld"), ConfigError, "did you mean 'kl'"),
        (lambda: MNMF.fit(spectra()), ConfigError, "give the mixing"),
        (lambda: MNMF.fit(spectra(), GAINS.T), InputError, "3 channels where the data has 2"),
        (lambda: LGM.fit(spectra().abs(), GAINS), InputError, "complex STFT"),
        (lambda: IldIpd.fit(spectra()[:1]), InputError, "one channel"),
        (lambda: RankOne.fit(spectra()[:1]), InputError, "one channel"),
    ],
)
def test_mistakes_in_fitting_a_model_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
