"""Every layer must beat the estimate that it was given, and the same check must fail if its work is spoiled."""

import dataclasses
import functools
import itertools
import re

import numpy as np
import pytest
import torch
import yaml
from helpers import (
    RATE,
    assert_rises,
    band,
    duet,
    hum,
    meeting,
    pan,
    podcast,
    produced,
    sdr,
    solo,
    song,
    talk,
    trained_together,
)

import torchsep
from torchsep import functional, layers
from torchsep.layers import Outcome
from torchsep.layers.base import LAYERS

GAINS = pan(15, 45, 75)
KINDS = {layer.kind: layer for name, layer in vars(layers).items() if name.endswith("Layer") and name != "Layer"}
# Against its input, a layer must gain this many decibels.
MARGIN = 0.1
SURVEYED = {"max-hmm": "log-gmm", "ica-bases": "ica", "gmm-windows": "gmm-windows", "gmm-wavelet": "gmm-wavelet"}
SURVEYED |= {"dct-priors": "dct", "gmm-risk": "gmm", "nmf-mel": "nmf-mel", "nmf-sones": "nmf-sones"}


def masked(images):
    magnitudes = functional.stft(images, 512).abs().mean(1)
    return functional.istft(functional.wiener_filter(functional.stft(images.sum(0), 512), magnitudes), images.shape[-1])


@functools.cache
def models():
    settings = {"sample_rate": RATE, "overrides": [f"sample_rate={RATE}", "model.states=16", "model.iterations=8"]}
    return [torchsep.train([solo(name, 1)], **settings) for name in ("piano", "drums")]


def panned():
    return band(GAINS, 4), {"mixing": GAINS}


def resting():
    images = band(pan(10, 30, 45, 80), 4)
    images[2, :, RATE:] = 0
    return images, {"mixing": pan(10, 30, 45, 80)}


def room():
    return (images := talk(seconds=3)), {"n_sources": 3, "references": images}


def two_talkers():
    return talk((-40, 30)), {"n_sources": 2}


def reverberant():
    return talk((-40, 30), channels=4, seconds=8, rt60=0.5), {"n_sources": 2}


def humming():
    images = talk((-40, 30))
    return images, {"n_sources": 2, "noise": images.std() * hum(images.shape[-2:])}


def clattering():
    images = talk((-40, 30))
    return images, {"n_sources": 2, "noise": images.std() * solo("drums", 0)[: images.shape[-1]]}


def taking_turns():
    images, _, spans = meeting((5, 4))
    return images, {"spans": dict(zip("ab", spans, strict=True))}


def crosstalk():
    images = meeting((5, 4))[0]
    return images, {"estimates": 0.8 * images + 0.1 * images.sum(0)}


def close_microphones():
    return podcast()[0], {}


def isolated():
    return band(np.array([[1, 0.003], [0.003, 1]])), {}


def trained(gains=((1.0, 1.0),)):
    return band(np.array(gains), 3), {"models": models()}


def surveyed(kind):
    settings = {"sample_rate": RATE, "overrides": [f"sample_rate={RATE}", "model.iterations=8", "model.states=16"]}
    books = [torchsep.train([solo(name, 1)], kind, **settings) for name in ("piano", "drums")]
    return band(np.ones((1, 2)), 3), {"models": books}


def learned_together(kind):
    return band(np.ones((1, 2)), 3), {"models": trained_together(kind)}


def modelled_and_panned():
    books = [
        torchsep.train(
            [solo(name, 0)], "gsmm", sample_rate=RATE, overrides=[f"sample_rate={RATE}", "stft.length_ms=128"]
        )
        for name in ("piano", "drums", "flute")
    ]
    return band(GAINS, 3), {"mixing": GAINS, "models": books}


def leaky():
    images = band(GAINS)
    return images, {"estimates": 0.7 * images + 0.1 * images.sum(0)}


def masks():
    return (images := band(GAINS)), {"estimates": masked(images)}


def faint_background():
    first, last = band(np.ones((1, 2)))
    return np.stack([first + last / 2, last / 2]), {"estimates": np.stack([first, last])}


def stereo_song():
    return produced(0), {}


def mono_song():
    return (images := song(0, 10)), {"references": images}


# Each layer's scene, and a stack in which it is the last, or decides what the last does.
CASES = {
    "duet": (panned, "[duet]"),
    "lgm": (panned, "[duet, lgm]"),
    "gmm": (panned, "[lgm, gmm]"),
    "gsmm": (panned, "[lgm, gsmm]"),
    "nmf": (panned, "[lgm, nmf]"),
    "mnmf": (panned, "[lgm, {layer: mnmf, iterations: 20}]"),
    "per_source": (panned, "[lgm, {layer: per_source, models: [nmf, gsmm, gsmm]}]"),
    **{kind: (panned, f"[lgm, {{layer: {kind}, iterations: 8}}]") for kind in ("cyclic-gmm", "cyclic-gsmm")},
    "global-gmm": (panned, "[lgm, {layer: global-gmm, iterations: 5}]"),
    "fusion": (panned, "[lgm, {layer: fusion, members: [{layer: mnmf, iterations: 5}]}]"),
    "presence": (resting, "[lgm, {layer: presence, seconds: 0.5}]"),
    "priors": (modelled_and_panned, "[lgm, priors]"),
    "bleed": (leaky, "[bleed]"),
    "refilter": (masks, "[refilter]"),
    "ild-ipd": (room, "[ild-ipd]"),
    "kmeans": (room, "[kmeans]"),
    "full-rank": (room, "[ild-ipd, {layer: full-rank, iterations: 5}]"),
    **{kind: (two_talkers, f"[{kind}]") for kind in ("auxiva", "ilrma", "fastmnmf")},
    "wpe": (reverberant, "[wpe, ild-ipd]"),
    "noise": (humming, "[ild-ipd, noise, {layer: full-rank, iterations: 5}]"),
    "postfilter": (clattering, "[ild-ipd, {layer: noise, stem: true}, postfilter]"),
    "guided": (taking_turns, "[guided]"),
    "turns": (crosstalk, "[turns]"),
    "loudest": (close_microphones, "[loudest]"),
    "leaks": (isolated, "[loudest, leaks]"),
    "factorial": (trained, "[factorial]"),
    "scaled": (trained, "[scaled]"),
    "bases": (trained, "[bases]"),
    "ensemble": (trained, "[{layer: ensemble, members: [bases, factorial]}]"),
    **{layer: (functools.cache(functools.partial(surveyed, kind)), f"[{layer}]") for layer, kind in SURVEYED.items()},
    **{kind: (trained, f"[{kind}]") for kind in ("nmf-loudness", "complex-nmf")},
    "isa": (lambda: (band(np.ones((1, 2)), 3), {}), "[isa]"),
    **{x: (functools.partial(learned_together, x), f"[{x}]") for x in ("gmm-discriminant", "nmf-regression")},
    **{x: (lambda: (band(np.ones((1, 4)))[[3, 2]], {}), f"[{x}]") for x in ("harmonic-structures", "emd-ica")},
    "spectral-clustering": (lambda: (duet(), {}), "[{layer: spectral-clustering, landmarks: 64}]"),
    "hrtf-bases": (trained, "[hrtf-bases]"),
    "relearn": (trained, "[factorial, relearn]"),
    "stereo": (lambda: trained(pan(20, 70)), "[bases, stereo]"),
    "hpss": (lambda: (band(np.ones((1, 2))), {}), "[hpss]"),
    **{kind: (stereo_song, f"[{kind}]") for kind in ("repet-sim", "ft2d", "rpca", "centre", "mask-net", "melody")},
    "leave": (faint_background, "[{layer: leave, reduction_db: 6}]"),
    "song": (mono_song, "[{layer: song, learn_from: references, rounds: 0, iterations: 3}]"),
    "segment": (mono_song, "[segment, {layer: song, learn_from: nothing, rounds: 0, mute: true}]"),
}


def unchanged(self, mixture, estimate, fitting):
    # Later steps need positions and spans; these say nothing.
    if mixture.positions is None and not self.needs.prepares:
        mixture = mixture.placed(torchsep.models.RankOne.of(torch.ones(mixture.waveform.shape[-2], mixture.sources)))
    if self.kind == "segment":
        mixture = mixture.with_activity({"voice": torch.full((1000,), 30.0)})
    return Outcome(estimate, mixture=mixture)


def score(kind):
    scene, stack = CASES[kind]
    images, given = scene()
    stems = torchsep.separate(
        images.sum(0) + given.pop("noise", 0), RATE, yaml.safe_load(stack), **given
    ).images.numpy()
    return max(sdr(images, stems[list(order)]).mean() for order in itertools.permutations(range(len(images))))


def test_every_layer_has_a_case_and_a_class_of_its_name():
    assert (
        CASES.keys()
        == KINDS.keys()
        == {kind for kind, layer in LAYERS.items() if layer.__module__.startswith("torchsep.")}
    )
    for kind, layer in KINDS.items():
        assert layer.__name__ == re.sub("[-_]", "", re.sub(r"(^|[-_])\w", lambda m: m[0].upper(), kind)) + "Layer"
        assert all(layer.meanings().values())


@functools.cache
def idle_score(kind):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KINDS[kind], "apply", unchanged)
        return score(kind)


@pytest.mark.parametrize("kind", CASES)
def test_a_layer_improves_on_its_input(kind):
    assert score(kind) > idle_score(kind) + MARGIN


@pytest.mark.parametrize("kind", CASES)
def test_the_check_of_a_layer_fails_if_the_layer_runs_on_the_audio_played_backwards(kind, monkeypatch):
    """The layer still does all its work, so this shows that it gains by what it hears and by nothing else."""
    floor, apply = idle_score(kind) + MARGIN, KINDS[kind].apply

    def backwards(self, mixture, estimate, fitting):
        reverse = dataclasses.replace(mixture, waveform=mixture.waveform.flip(-1))
        if estimate.uninformed or mixture.positions is None:
            return apply(self, reverse, reverse.equal_shares(), fitting)
        return apply(self, reverse, reverse.adopt(mixture.images(estimate).flip(-1)), fitting)

    monkeypatch.setattr(KINDS[kind], "apply", backwards)
    assert score(kind) < floor


def test_an_optional_member_that_needs_no_models_always_runs():
    mixture = trained()[0].sum(0)
    stacks = {"members": ["bases", "isa"]}, {"members": ["bases"], "optional": ["isa"]}
    both, optional = (torchsep.separate(mixture, RATE, [{"layer": "ensemble"} | x], models=models()) for x in stacks)
    torch.testing.assert_close(optional.images, both.images)


def test_audio_under_the_window_of_the_models_is_refused():
    settings = [f"sample_rate={RATE}", "model.iterations=1", "stft.length_ms=256"]
    model = torchsep.train([solo("piano", 1)], "nmf", sample_rate=RATE, overrides=settings)
    with pytest.raises(torchsep.InputError, match="under the models' window, 256 ms"):
        torchsep.separate(trained()[0].sum(0)[:, :1500], RATE, "nmf", models=[model])


def test_fastmnmf_starts_blindly_with_more_sources_than_microphones_and_its_positions_can_be_sampled():
    images = talk()
    result = torchsep.separate(images.sum(0), RATE, "fastmnmf", n_sources=3)
    assert_rises(result.log_likelihoods["0.fastmnmf"], 1e-4)
    assert (sdr(result.images[:1].numpy(), result.images[2:]) < 10).all()  # these two start in the same row
    spatial = result.models["0.fastmnmf"].spatial
    drawn = spatial.sample(torch.ones(3, 2000, spatial.covariances().shape[-1]))
    torch.testing.assert_close(drawn.abs().square().sum(1).mean((1, 2)), torch.ones(3), atol=0.05, rtol=0)
