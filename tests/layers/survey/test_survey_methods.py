"""The survey's later systems as methods: their training, their properties, and real audio."""

import dataclasses
import functools

import numpy as np
import pytest
import soundfile
import torch
from helpers import (
    RATE,
    assert_level_and_batch_do_not_matter,
    assert_rises,
    band,
    duet,
    pan,
    sdr,
    solo,
    trained_together,
    write_corpus,
)
from scipy import signal, stats

import torchsep
from torchsep import ConfigError, InputError
from torchsep.config.overrides import compose_file
from torchsep.experiments.run import run_study
from torchsep.experiments.study import make_study

BLIND, TOGETHER = ("harmonic-structures", "spectral-clustering", "emd-ica"), ("gmm-discriminant", "nmf-regression")
KINDS = {"hrtf-bases": "nmf", "dct-priors": "dct", "gmm-risk": "gmm", "nmf-mel": "nmf-mel", "nmf-sones": "nmf-sones"}
IMAGES = band(np.ones((1, 2)), 2)


def train(wave, kind, *settings):
    return torchsep.train([wave], kind, sample_rate=RATE, overrides=[f"sample_rate={RATE}", *settings])


@functools.cache
def models(method):
    if method not in KINDS:
        return trained_together(method) if method in TOGETHER else None
    states = f"model.states={4 if method == 'dct-priors' else 16}"
    return [train(solo(name, 1), KINDS[method], states, "model.iterations=8") for name in ("piano", "drums")]


@pytest.mark.parametrize("method", [*BLIND, *TOGETHER, *KINDS])
def test_level_does_not_matter_and_a_batch_equals_its_items(method):
    separate = functools.partial(torchsep.separate, method=method, models=models(method), overrides=["dtype=float64"])
    assert_level_and_batch_do_not_matter(separate, band(pan(30, 60), 0.6).sum(0))


@pytest.mark.parametrize("method", [*TOGETHER, "dct-priors", "nmf-mel", "nmf-sones"])
def test_a_saved_model_picks_its_method_and_takes_another_rate(method, tmp_path):
    paths = [tmp_path / f"{index}.safetensors" for index in range(len(models(method)))]
    for model, path in zip(models(method), paths, strict=True):
        model.save(path)
    found = torchsep.separate(IMAGES.sum(0), RATE, models=paths)
    assert found.method == method
    torch.testing.assert_close(
        found.images, torchsep.separate(IMAGES.sum(0), RATE, method, models=models(method)).images
    )
    for up, down in ((3, 4), (441, 80)):
        images = signal.resample_poly(IMAGES, up, down, axis=-1)
        stems = torchsep.separate(images.sum(0), RATE * up // down, models=paths).images
        assert sdr(images, stems).mean() > sdr(IMAGES, found.images).mean() - 1.5


@pytest.mark.parametrize("method", BLIND)
def test_blind_stems_go_from_low_to_high(method):
    images = duet() if method == "spectral-clustering" else band(np.ones((1, 4)))[:1:-1]
    stems = torchsep.separate(images.sum(0), RATE, method).images
    assert (sdr(images, stems) > sdr(images, images.mean(0, keepdims=True)) + 1).all()
    assert len(torchsep.separate(images.sum(0)[:, :2000], RATE, method, n_sources=3).images) == 3


def test_known_filters_part_two_sources_that_have_one_model():
    taps = np.zeros((2, 9))
    taps[:, 0], taps[:, 8] = 1, (0.9, -0.9)
    images = np.stack([signal.lfilter(x, 1, solo("piano", seed)[: 3 * RATE]) for seed, x in enumerate(taps)])[:, None]
    filters = (20 * np.log10(abs(np.fft.rfft(taps, 128)))).round(2).tolist()
    separate = functools.partial(
        torchsep.separate, images.sum(0), RATE, "hrtf-bases", models=models("hrtf-bases")[:1] * 2
    )
    flat, known = (sdr(images, separate(overrides=x).images) for x in ([], [f"hrtf-bases.filters={filters}"]))
    assert (known > flat + 1).all()
    with pytest.raises(ConfigError, match="lists 1 for 2 sources"):
        separate(overrides=["hrtf-bases.filters=[[0,1]]"])


def test_dct_priors_recover_known_variances_and_the_likelihood_of_the_gains_rises():
    rng, levels = np.random.default_rng(0), np.repeat([1.0, 0.1] * 10, RATE)
    wave = levels * rng.standard_normal(len(levels))
    (book,) = train(wave, "dct", "model.states=2", "model.floor=0", "model.iterations=30").codebooks
    np.testing.assert_allclose(book.spectra.median(-1).values.sort().values, np.array([0.01, 1]) / wave.var(), rtol=0.2)
    np.testing.assert_allclose(book.weights, 0.5, atol=0.06)
    (book,) = train(rng.standard_normal(20 * RATE), "dct", "model.laplacian=true", "model.floor=0").codebooks
    assert float((book.weights @ book.spectra).median()) == pytest.approx(2 * stats.halfnorm.mean() ** 2, rel=0.05)
    found = torchsep.separate(IMAGES.sum(0), RATE, models=models("dct-priors"), overrides=["dtype=float64"])
    assert_rises(found.log_likelihoods["0.dct-priors"])


def test_a_higher_cost_of_missing_keeps_more_of_a_quiet_source():
    def kept(miss):
        settings = [f"gmm-risk.miss={miss}", "gmm-risk.temperature=100", "gmm-risk.residue=0"]
        found = torchsep.separate(
            0.05 * IMAGES[0] + IMAGES[1], RATE, "gmm-risk", models=models("gmm-risk"), overrides=settings
        )
        return float(found.images[0].norm())

    assert kept(1) > 1.1 * kept(0.1)


@pytest.mark.parametrize("kind", TOGETHER)
def test_sources_in_bands_of_their_own_are_learned_as_such_and_named_by_their_folders(kind, tmp_path):
    noise = np.random.default_rng(0).standard_normal((2, 4 * RATE)) * np.repeat([1, 0.3] * 8, RATE // 4)
    images = np.stack(
        [
            signal.sosfilt(signal.butter(8, hz, x, fs=RATE, output="sos"), y)
            for hz, x, y in zip((900, 1600), ("low", "high"), noise, strict=True)
        ]
    )
    for name, wave in zip(("low/a/1.wav", "high.wav"), images, strict=True):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / name, 0.1 * wave[RATE:], RATE, "FLOAT")
    settings = [f"sample_rate={RATE}", "model.states=4", "model.iterations=5"]
    model = torchsep.train([tmp_path / "low", tmp_path / "high.wav"], kind, overrides=settings)
    found = torchsep.separate(images.sum(0)[:RATE], RATE, models=[model])
    assert found.names == ["low", "high"]
    assert sdr(images[:, None, :RATE], found.images.reshape(2, 1, -1)).min() > 20


@pytest.mark.parametrize("kind", TOGETHER)
def test_one_source_alone_and_a_model_that_does_not_fit_together_are_refused(kind, tmp_path):
    with pytest.raises(InputError, match="give a folder of each"):
        torchsep.train(write_corpus(tmp_path, "piano", seeds=[1]), kind)
    (model,) = models(kind)
    with pytest.raises(InputError, match="names 3 stems of 2"):
        torchsep.separate(IMAGES.sum(0), RATE, models=[dataclasses.replace(model, stems=("a", "b", "c"))])
    cut = dataclasses.replace(model.parts[0], weights=model.parts[0].weights[..., 1:])
    dataclasses.replace(model, parts=(cut,)).save(tmp_path / "cut.safetensors")
    with pytest.raises(InputError, match="is damaged"):
        torchsep.load_model(tmp_path / "cut.safetensors")


def test_each_row_runs_on_its_own_kind_of_real_mixture_and_beats_doing_nothing(data, tmp_path):
    rows = "methods=[untouched,harmonic-structures,spectral-clustering,emd-ica]"
    study = make_study(compose_file("study", ["experiment=rapaport-survey", rows, "mixtures=3", "seconds=3"]))
    scores = run_study("survey", study, data, tmp_path).scores
    for row, kind in zip(BLIND, ("duo", "talkers", "registers"), strict=True):
        assert {trial.condition for trial in scores.trials if trial.row == row} == {f"kind {kind}"}
        assert scores.average(row, "sdr", {}).centre > scores.average("untouched", "sdr", {"kind": kind}).centre + 0.5
