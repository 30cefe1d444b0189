"""Layers as users wrote them against the `Needs` and `Mixture` of release de2948c."""

from dataclasses import dataclass, replace

import pytest
import torch
from helpers import RATE, song, talk

import torchsep
from torchsep.kernels.signal.stft import Stft
from torchsep.layers import Fitting, IlrmaLayer, Layer, Mixture, Needs, NoiseLayer, Outcome, WpeLayer

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
SONG = song(0, 4, 1.0).sum(0)


def test_a_layer_for_songs_gets_the_default_models_and_the_spans_and_may_report_its_own():
    seen = []

    @dataclass(frozen=True)
    class Halves(Layer):
        needs = Needs(estimate=False, stems=("voice", "music"), torch_threads=False)

        def apply(self, mixture, estimate, fitting):
            models = [model.name for model in (*mixture.models, mixture.segmenter, mixture.mask_net)]
            seen.append((models, mixture.own_models, bool(mixture.labelled), mixture.sources))
            vocal = torch.arange(400.0) - 149.5 if mixture.vocal is None else mixture.vocal
            return Outcome(estimate, mixture=replace(mixture, vocal=vocal))

    assert torchsep.separate(SONG, RATE, [Halves()]).vocal_spans == [(1.5, 4)]
    assert torchsep.separate(SONG, RATE, [Halves()], vocal_spans=[(1, 2)]).vocal_spans == [(1, 2)]
    assert seen == [(["voice", "music", "segmenter", "mask-net"], False, labelled, 2) for labelled in (False, True)]


def test_a_layer_of_four_stems_may_report_the_voice():
    @dataclass(frozen=True)
    class Four(Layer):
        needs = Needs(estimate=False, stems=("voice", "drums", "bass", "other"))

        def apply(self, mixture, estimate, fitting):
            return Outcome(estimate, mixture=replace(mixture, vocal=99.5 - torch.arange(400.0)))

    result = torchsep.separate(SONG, RATE, [Four()])
    assert (list(result.spans), result.spans["voice"], result.vocal_spans) == (result.names, [(0, 1)], [(0, 1)])


def test_the_count_and_the_flags_of_a_mixture_are_read_and_set_as_before():
    seen = []

    @dataclass(frozen=True)
    class Watching(Layer):
        def apply(self, mixture, estimate, fitting):
            seen.append((mixture.sources, mixture.noisy, mixture.late is None, estimate.vacant))
            return Outcome(estimate)

    stack = [IlrmaLayer(iterations=1), Watching(), WpeLayer(), NoiseLayer(), Watching()]
    torchsep.separate(talk((-40, 30), seconds=2).sum(0), RATE, stack, n_sources=2)
    assert seen == [(2, False, True, False), (3, True, False, False)]
    with pytest.deprecated_call(match="use stems"):
        plain = Mixture(waveform := torch.ones(2, 100), RATE, Stft(16, 8), 2)
    noisy = replace(plain, sources=3, noisy=True, late=waveform, labelled=True)
    assert [stem.role for stem in noisy.stems] == ["source", "source", "noise", "reverberation"]
    assert (noisy.sources, noisy.labelled, noisy.late is waveform) == (3, {"voice"}, True)
    assert replace(noisy, sources=2, noisy=False, late=None).stems == plain.stems
    assert Mixture(waveform=waveform, sample_rate=RATE, stft=Stft(16, 8), sources=2).stems == plain.stems


def test_the_compile_key_and_field_are_accepted_and_change_nothing():
    plain, compiled = (torchsep.separate(SONG, RATE, "hpss-gmm", overrides=x).images for x in ([], ["compile=true"]))
    assert torch.equal(plain, compiled)
    assert Fitting(torch.Generator(), True, print).tick is print
