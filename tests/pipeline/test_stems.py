"""Stems are data: layers declare them, the plan follows them, and only the models that will be used are read."""

from dataclasses import dataclass

import pytest
import torch
from helpers import RATE, STORED, band, pan, plan_of, song

import torchsep
from torchsep import ConfigError
from torchsep.layers import Layer, Needs, Outcome

SONG = song(0, 4, 1.0).sum(0)


@dataclass(frozen=True)
class SplitMusic(Layer):
    needs = Needs(stems=("voice", "low", "high"))
    takes = ("voice", "music")

    def apply(self, mixture, estimate, fitting):
        assert mixture.names == self.takes
        voice, music = mixture.images(estimate).unbind(-3)
        return Outcome(mixture.adopt(torch.stack([voice, 0.75 * music, 0.25 * music], -3)))


def test_the_last_layer_that_names_the_stems_decides_their_names():
    result, alone = (
        torchsep.separate(SONG, RATE, x, overrides=["stft.length_ms=64", "stft.window=hann", "stft.overlap=0.75"])
        for x in ("rpca-hpss", "hpss")
    )
    assert (result.names, result.vocal_spans) == (["harmonic", "percussive"], None)
    assert torch.equal(result.images, alone.images)
    assert torchsep.separate(SONG, RATE, "hpss-rpca").names == ["voice", "music"]


def test_a_layer_may_return_more_stems_than_it_takes_and_later_layers_refine_those():
    first = ["rpca", {"layer": "gmm", "iterations": 1}]
    two = torchsep.separate(SONG, RATE, first)
    three = torchsep.separate(SONG, RATE, [*first, SplitMusic()])
    assert (three.names, three.vocal_spans) == (["voice", "low", "high"], two.vocal_spans)
    torch.testing.assert_close(three.images[2], 0.25 * two.images[1])
    later = torchsep.separate(SONG, RATE, [*first, SplitMusic(), {"layer": "gmm", "iterations": 1}])
    assert [len(model.spectra) for model in later.models.values()] == [2, 3]
    assert torchsep.separate(SONG, RATE, [SplitMusic()], estimates=two.images).names == three.names
    assert torchsep.separate(SONG, RATE, ["rpca", SplitMusic(), "hpss"]).images.shape[0] == 2


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (
            ["hpss", {"layer": "melody", "follow": "estimate"}],
            "melody refines voice and music.*harmonic and percussive",
        ),
        (["hpss", "segment"], "segment refines voice and music"),
        (["rpca", SplitMusic(), SplitMusic()], "return voice, low and high"),
        (["lgm", SplitMusic(), "mnmf"], "mnmf needs positions, and the stems of splitmusic have none"),
        (["ild-ipd", "noise", "noise"], "only one noise layer"),
        (["ild-ipd", "noise", "hpss"], "hpss has no model for the noise"),
        (["lgm", {"layer": "fusion", "members": ["wpe"]}], "wpe changes the mixture"),
    ],
)
def test_a_layer_that_cannot_take_the_stems_before_it_is_refused_before_any_audio_is_read(stack, message):
    with pytest.raises(ConfigError, match=message):
        torchsep.separate("no audio at all", RATE, stack)


@pytest.mark.parametrize(
    ("method", "given", "loaded"),
    [
        ("rpca", {}, []),
        ("voice", {}, ["mask-net"]),
        ("voice", {"overrides": ["song.share=0.2"]}, ["mask-net", "music", "voice"]),
        ("voice", {"estimates": song(0, 4, 1.0)}, []),
        ("voice-paper", {}, ["music", "segmenter", "voice"]),
        ("voice-paper", {"vocal_spans": [(1, 2)]}, ["music", "voice"]),
        ("voice-paper", {"models": [STORED / "segmenter-4.safetensors"]}, ["music", "voice"]),
    ],
)
def test_only_the_default_models_of_layers_that_will_run_are_read(method, given, loaded, monkeypatch):
    read = []
    monkeypatch.setattr("torchsep.pipeline.stack.load_default", lambda x: read.append(x.stem) or torchsep.load_model(x))
    plan_of(SONG, RATE, method, **given)
    assert sorted(read) == loaded


def test_a_model_that_no_layer_can_use_is_refused():
    network = STORED / "mask-net-4.safetensors"
    with pytest.raises(ConfigError, match="method lgm cannot use mask-net-4, which is a mask-net"):
        plan_of(band(pan(15, 75)).sum(0), RATE, "lgm", models=[network])
    with pytest.raises(ConfigError, match="takes one mask-net"):
        plan_of(SONG, RATE, models=[network, network])


@pytest.mark.parametrize(("method", "warns"), [("voice", False), ("voice-general", False), ("voice-paper", True)])
def test_only_a_layer_that_learns_from_pauses_warns_that_there_are_none(method, warns, caplog):
    torchsep.separate(SONG, RATE, method, vocal_spans=[(0, 4)])
    assert ("no instrumental passage" in caplog.text) == warns
