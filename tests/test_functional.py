"""`torchsep.functional` and `torchsep.nn`: values, gradients, and gradients in silence."""

import numpy as np
import pytest
import simulated
import torch
from helpers import complex_normal

from torchsep import ConfigError, InputError, functional, models, nn
from torchsep.metrics import si_sdr

FRAMES, BINS = 4, 3


def inputs(channels=2, sources=3, seed=0):
    rng = np.random.default_rng(seed)
    factors = complex_normal(rng, sources, BINS, channels, channels)
    arrays = {
        "spectrum": complex_normal(rng, channels, FRAMES, BINS),
        "variances": rng.uniform(0.2, 2, (sources, FRAMES, BINS)),
        "gains": rng.standard_normal((channels, sources)),
        "responses": complex_normal(rng, channels, sources, BINS),
        "covariances": factors @ factors.conj().swapaxes(-1, -2),
        "power": rng.exponential(size=(FRAMES, BINS)),
        "noise": rng.uniform(0.1, 1, (FRAMES, BINS)),
        "weights": np.array([0.4, 0.6]),
        "spectra": rng.uniform(0.2, 2, (2, BINS)),
        "activations": rng.uniform(0.2, 2, (FRAMES, 2)),
        "all_activations": rng.uniform(0.2, 2, (sources, FRAMES, 2)),
        "bases": rng.uniform(0.2, 2, (sources, 2, BINS)),
        "signal": rng.standard_normal((2, 7)),
        "other": rng.standard_normal((2, 7)),
    }
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


# Each takes the inputs that its arguments name.
CALLS = {
    "stft": lambda signal: functional.stft(signal, 4, 1, "hann"),
    "istft": lambda spectrum: functional.istft(spectrum, 5),
    "mono": lambda spectrum, variances: functional.wiener_filter(spectrum, variances),
    "gains": lambda spectrum, variances, gains: functional.wiener_filter(spectrum, variances, mixing=gains),
    "responses": lambda spectrum, variances, responses, noise: functional.wiener_filter(
        spectrum, variances, responses, noise=noise
    ),
    "full rank": lambda spectrum, variances, covariances: functional.wiener_filter(
        spectrum, variances, covariances=covariances
    ),
    "lgm": lambda spectrum, gains: functional.lgm(spectrum, gains, iterations=2),
    "lgm in a room": lambda spectrum, responses, noise: functional.lgm(spectrum, responses, (3, 3), 2, noise=noise),
    "gmm": lambda power, weights, spectra, noise: functional.gmm_step(power, weights, spectra, noise=noise),
    "gsmm": lambda power, weights, spectra, activations, noise: functional.gsmm_step(
        power, weights, spectra, activations, noise=noise
    ),
    "nmf": lambda power, activations, spectra, noise: functional.nmf_step(power, activations, spectra, noise=noise),
    "mnmf": lambda spectrum, all_activations, bases, gains: functional.mnmf_step(
        spectrum, all_activations, bases, gains
    ),
    "si_sdr": lambda signal, other: si_sdr(signal, other),
}
SPATIAL = ("gains", "responses", "full rank", "lgm", "lgm in a room", "mnmf")
CASES = [(name, 2, 3) for name in CALLS] + [(name, *size) for name in SPATIAL for size in ((3, 4), (3, 2))]


def arguments(name, values):
    code = CALLS[name].__code__
    return {key: values[key] for key in code.co_varnames[: code.co_argcount]}


def outputs(result):
    return [result] if torch.is_tensor(result) else list(result)


@pytest.mark.parametrize(("name", "channels", "sources"), CASES)
def test_gradients_equal_finite_differences(name, channels, sources):
    given = [value.requires_grad_() for value in arguments(name, inputs(channels, sources)).values()]
    assert torch.autograd.gradcheck(
        lambda *x: torch.cat([output.flatten() for output in outputs(CALLS[name](*x))]), given, fast_mode=True
    )


@pytest.mark.parametrize(("name", "channels", "sources"), CASES)
@pytest.mark.parametrize("silent", ["all", "data", "a frame"])
def test_gradients_are_finite_in_silence(name, channels, sources, silent):
    given = arguments(name, inputs(channels, sources))
    for key, value in given.items():
        given[key] = value = value.to(torch.complex64 if value.is_complex() else torch.float32)
        models_too = key in ("variances", "activations", "all_activations", "noise", "other") and silent != "data"
        if key in ("spectrum", "power", "signal") or models_too:
            value[..., : 1 if silent == "a frame" else None, :] = 0
        value.requires_grad_()
    results = outputs(CALLS[name](**given))
    assert name == "si_sdr" or all(result.isfinite().all() for result in results)
    sum(
        (result + 1).abs().square().nansum() if result.is_complex() else result.nansum() for result in results
    ).backward()
    assert all(value.grad.isfinite().all() for value in given.values())


@pytest.mark.parametrize(("name", "channels", "sources"), [case for case in CASES if case[0] != "si_sdr"])
def test_autograd_changes_no_value_and_no_input_and_a_gpu_never_waits(name, channels, sources):
    given = arguments(name, inputs(channels, sources))
    tracked = CALLS[name](**{key: value.clone().requires_grad_() for key, value in given.items()})
    with torch.no_grad():
        torch.testing.assert_close(outputs(CALLS[name](**given)), outputs(tracked))
    torch.testing.assert_close(given, arguments(name, inputs(channels, sources)))
    with simulated.cuda() as card, torch.no_grad():
        on_card = {key: value.to(simulated.GPU) for key, value in given.items()}
        card.reset()
        results = outputs(CALLS[name](**on_card))
        assert not card.where("waits")
    assert all(result.is_cuda for result in results)
    torch.testing.assert_close([result.cpu() for result in results], list(outputs(tracked)))


@pytest.mark.parametrize("kind", ["mono", "gains", "responses", "covariances"])
@pytest.mark.parametrize(
    ("channels", "sources", "noise"), [(2, 3, None), (3, 4, None), (2, 2, None), (3, 2, 0.3), (2, 1, 0.3), (1, 2, None)]
)
@pytest.mark.parametrize("level", [1, 1e-6])
def test_the_filter_equals_its_formula(kind, channels, sources, noise, level):
    values = inputs(channels, sources)
    columns = values["responses"] if kind == "responses" else values["gains"].unsqueeze(-1) + 0j
    shapes = {"mono": torch.eye(channels) + 0j, "covariances": values["covariances"][:, None]}.get(
        kind, torch.einsum("anf,bnf->nfab", columns, columns.conj())[:, None]
    )
    images = values["variances"][..., None, None] * shapes
    total, x = images.sum(0) + (noise or 0) * torch.eye(channels), values["spectrum"].permute(1, 2, 0)[..., None]
    given = {} if kind == "mono" else {"covariances" if kind == "covariances" else "mixing": values[kind]}
    found = functional.wiener_filter(
        level * values["spectrum"], level**2 * values["variances"], noise=noise and noise * level**2, **given
    )
    torch.testing.assert_close(
        found / level, (images @ total.inverse() @ x)[..., 0].permute(0, 3, 1, 2), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("name", ["gains", "full rank", "lgm", "gsmm", "nmf", "mnmf"])
def test_any_one_argument_may_bring_the_batch_axis(name):
    first, second = (arguments(name, inputs(seed=seed)) for seed in range(2))
    for key in first.keys() - {"noise"}:
        together = outputs(CALLS[name](**first | {key: torch.stack([first[key], second[key]])}))
        torch.testing.assert_close([part[1] for part in together], outputs(CALLS[name](**first | {key: second[key]})))


@pytest.mark.parametrize(("length", "hop", "window"), [(64, None, "sine"), (33, 10, "hann"), (16, 16, "hamming")])
def test_istft_inverts_stft(length, hop, window):
    signal = torch.randn(2, 3, 201, dtype=torch.float64)
    torch.testing.assert_close(nn.ISTFT(length, hop, window)(nn.STFT(length, hop, window)(signal), 201), signal)


def test_functional_steps_equal_those_of_the_models():
    values = inputs()
    power, noise, spectrum, gains = (
        1e4 * values["power"],
        1e4 * values["noise"],
        30 * values["spectrum"],
        values["gains"],
    )
    states = models.GMM(values["weights"], 1e4 * values["spectra"])
    factors = models.NMF(1e4 * values["activations"], values["spectra"])
    joint = models.MNMF(models.RankOne.of(gains), values["all_activations"], values["bases"])
    pairs = [
        (
            nn.GMMStep()(power, states.weights, states.spectra, noise=noise),
            models.GMM.fit(power, noise=noise, init=states, iterations=1),
        ),
        (
            nn.NMFStep()(power, factors.activations, factors.bases, noise=noise),
            models.NMF.fit(power, noise=noise, init=factors, iterations=1),
        ),
        (
            nn.MNMFStep()(spectrum, joint.activations, joint.bases, gains),
            models.MNMF.fit(spectrum, init=joint, iterations=1),
        ),
    ]
    for step, model in pairs:
        torch.testing.assert_close(
            [*step[:2], step.log_likelihood], [*(getattr(model, key) for key in step._fields[:2]), model.history[0]]
        )
    before, after = (models.GSMM.fit(power, 2, noise=noise, iterations=count) for count in (1, 2))
    step = nn.GSMMStep()(power, before.weights, before.spectra, before.gains, noise=noise)
    torch.testing.assert_close(step[:3], (after.weights, after.spectra, after.gains))
    local = models.LGM.fit(spectrum, gains).posteriors(spectrum).mean
    torch.testing.assert_close(nn.WienerFilter(gains)(spectrum, nn.LocalGaussian(gains)(spectrum)), local)


@pytest.mark.parametrize("kind", ["gains", "responses", "covariances"])
def test_a_module_can_learn_its_positions_in_another_precision(kind):
    values = inputs()
    module = nn.WienerFilter(
        **{"covariances" if kind == "covariances" else "mixing": values[kind]}, learnable=True
    ).float()
    module(values["spectrum"].cfloat(), values["variances"].float())[0].abs().sum().backward()
    (parameter,) = module.parameters()
    assert parameter.dtype == torch.float32
    assert parameter.grad.abs().sum() > 0


def test_si_sdr_keeps_its_limits():
    signal = torch.tensor([1.0, 0.0])
    scores = si_sdr(
        torch.stack([signal, signal, signal, 0 * signal]), torch.stack([2 * signal, signal.flip(0), 0 * signal, signal])
    )
    torch.testing.assert_close(scores, torch.tensor([np.inf, -np.inf, np.nan, np.nan]).double(), equal_nan=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: functional.wiener_filter(x["spectrum"], x["variances"].mT), InputError, r"same \(frame, freq\)"),
        (lambda x: functional.wiener_filter(x["spectrum"], x["variances"], x["gains"].T), InputError, "3 channels"),
        (lambda x: functional.wiener_filter(x["spectrum"], x["variances"][:2], x["gains"]), InputError, "3 sources"),
        (lambda x: functional.wiener_filter(x["spectrum"].abs(), x["variances"]), InputError, "complex STFT"),
        (lambda x: nn.WienerFilter(x["gains"], covariances=x["covariances"]), ConfigError, "not both"),
        (lambda x: functional.stft(x["signal"], 4, 5), ConfigError, "at most 4"),
        (lambda x: functional.stft(x["signal"], window="han"), ConfigError, "did you mean 'hann'"),
        (lambda x: functional.istft(x["spectrum"], 99), InputError, "do not hold 99 samples"),
        (lambda x: functional.nmf_step(x["power"], x["activations"][:, :1], x["spectra"]), InputError, "rank 1"),
    ],
)
def test_mistakes_in_functional_calls_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(inputs())


def test_a_module_prints_its_settings():
    assert "length=512" in repr(nn.STFT(512))
    assert "reference=1" in repr(nn.MVDR(reference=1))
