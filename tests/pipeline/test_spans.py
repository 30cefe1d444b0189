"""When each stem sounds, as it is found and as it is given."""

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, band, pan, run, sdr, song, talk

import torchsep
from torchsep import ConfigError, InputError
from torchsep.io.labels.tables import spans_by_name
from torchsep.models import activity

GAINS = pan(15, 45, 75)
# From left to right.
TURNS = {"cy": [(0, 3)], "ann": [(2, 5), (7, 8)], "bo": [(4, 7.5)]}
GIVEN = {name: TURNS[name] for name in ("ann", "bo", "cy")}


def in_turns(images):
    gates = np.stack([activity.to_ticks(spans, 800) for spans in TURNS.values()]).repeat(RATE // 100, -1)
    return images * gates[:, None]


def agreement(found, wanted):
    return np.mean([activity.to_ticks(a, 800) == activity.to_ticks(b, 800) for a, b in zip(found, wanted, strict=True)])


def test_activity_by_level_equals_its_formula_at_any_level():
    powers = np.random.default_rng(0).exponential(size=(2, 3, 90)) ** 4
    window = np.hanning(31) / np.hanning(31).sum()
    levels = np.apply_along_axis(
        np.convolve, -1, powers / powers.sum(1, keepdims=True).mean(-1, keepdims=True), window, "same"
    )
    usual = (levels**2).sum(-1, keepdims=True) / levels.sum(-1, keepdims=True)
    least = np.maximum(activity.SHARE_OF_ITSELF * usual, activity.SHARE_OF_ALL * levels.sum(1, keepdims=True))
    for level in (1e-40, 1, 1e40):
        found = activity.activity_by_level(torch.tensor(level * powers))
        np.testing.assert_allclose(found, np.log(levels / least), atol=1e-2)
    assert (activity.activity_by_level(torch.zeros(2, 50)) < 0).all()


@pytest.mark.parametrize("overrides", [[], ["block_seconds=2"]])
def test_every_method_finds_spans_that_beat_calling_every_stem_always_active(overrides):
    result = torchsep.separate(in_turns(band(GAINS, 8)).sum(0), RATE, "lgm", mixing=GAINS, overrides=overrides)
    assert list(result.spans) == list(result.activity) == result.names
    assert (result.reported, result.vocal_spans, result.vocal_scores) == ([], None, None)
    assert agreement(result.spans.values(), TURNS.values()) > agreement([[(0, 8)]] * 3, TURNS.values()) + 0.3
    assert result.spans["source_2"] == activity.to_spans(result.activity["source_2"].numpy() > 0)


@pytest.mark.parametrize("overrides", [[], ["block_seconds=2"]])
@pytest.mark.parametrize("method", ["auto", "lgm", "ild-ipd"])
def test_given_spans_set_the_count_the_names_and_the_order(method, overrides):
    images = in_turns(talk(seconds=8) if method == "ild-ipd" else band(GAINS, 8))
    result = torchsep.separate(images.sum(0), RATE, method, spans=GIVEN, overrides=overrides)
    blind = torchsep.separate(images.sum(0), RATE, method, n_sources=3, overrides=overrides)
    assert (result.names, result.reported, result.spans) == (list(GIVEN), list(GIVEN), GIVEN)
    torch.testing.assert_close(result.images, blind.images[[1, 2, 0]], atol=1e-5, rtol=0)
    torch.testing.assert_close(result.pans, blind.pans[[1, 2, 0]])
    assert sdr(images[[1, 2, 0]], result.images).min() > 5


def test_spans_are_matched_in_excerpts_of_a_long_recording(monkeypatch):
    monkeypatch.setattr("torchsep.pipeline.survey.POSITION_SECONDS", 5)
    images = in_turns(band(GAINS, 8))
    result = torchsep.separate(images.sum(0), RATE, "lgm", spans=GIVEN, overrides=["block_seconds=2"])
    assert sdr(images[[1, 2, 0]], result.images).min() > 5


def test_each_item_of_a_batch_is_matched_alone_and_unnamed_sources_follow_from_left_to_right():
    images = np.stack([in_turns(band(gains, 8)) for gains in (GAINS, GAINS[:, ::-1])])
    result = torchsep.separate(images.sum(1), RATE, "lgm", n_sources=3, spans={"ann": TURNS["ann"]})
    assert [list(item) for item in result.spans] == [["ann", "source_2", "source_3"]] * 2
    assert sdr(np.stack([images[0, [1, 0, 2]], images[1, [1, 2, 0]]]), result.images).min() > 5


def test_with_a_mixing_the_spans_name_its_columns_in_order():
    mixture = in_turns(band(GAINS, 8)).sum(0)
    named, plain = (torchsep.separate(mixture, RATE, "duet", mixing=GAINS, spans=spans) for spans in (GIVEN, None))
    assert named.names == list(GIVEN)
    assert torch.equal(named.images, plain.images)


def test_the_vocal_spans_and_scores_are_views_of_the_voices():
    audio = song(0, 4, 1.0).sum(0)
    found = torchsep.separate(audio, RATE, "rpca")
    assert found.vocal_spans == found.spans["voice"] != found.spans["music"]
    assert torch.equal(found.vocal_scores, found.activity["voice"])
    old, new = (
        torchsep.separate(audio, RATE, **x) for x in ({"vocal_spans": [(1, 3)]}, {"spans": {"voice": [(1, 3)]}})
    )
    assert (new.method, new.vocal_spans, new.reported) == ("voice", [(1, 3)], ["voice"])
    assert torch.equal(old.images, new.images)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"spans": [(0, 1)]}, InputError, "must map each stem's name"),
        ({"spans": {"": [(0, 1)]}}, InputError, "must map each stem's name"),
        ({"spans": {"ann": [0, 1]}}, InputError, "the spans of ann must be"),
        ({"spans": {"ann": [(1, 0)]}}, InputError, "a span of ann cannot run from 1 s to 0 s"),
        ({"spans": GIVEN, "n_sources": 2}, ConfigError, "name 3 sources, but there are only 2"),
        ({"spans": {"ann": [(0, 1)]}, "mixing": GAINS}, ConfigError, "name 1 of 3 sources whose order is given"),
        ({"spans": GIVEN, "method": "hpss"}, ConfigError, "spans for 'ann'.*harmonic and percussive"),
        ({"spans": GIVEN, "vocal_spans": []}, ConfigError, "only one of the two"),
    ],
)
def test_mistakes_in_spans_are_named(given, error, message):
    with pytest.raises(error, match=message):
        torchsep.separate(band(GAINS, 8).sum(0), RATE, **given)


def test_the_command_names_stems_by_their_labels_and_keeps_every_file_in_its_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images = in_turns(band(GAINS, 8))
    soundfile.write("mix.wav", images.sum(0).T, RATE, "FLOAT")
    (tmp_path / "who.csv").write_text("start,end,speaker\n2,5,../ann\n4,7.5,Bo B\n0,3,3\n7,8,../ann\n")
    assert run("separate", "mix.wav", "--labels=who.csv", "method=lgm", "--report") == 0
    assert "read who.csv as the spans of '../ann', 'Bo B' and '3'" in capsys.readouterr().out
    stems = [soundfile.read(f"separated/mix/{name}.wav")[0].T for name in ("_ann", "Bo B", "3")]
    assert sdr(images[[1, 2, 0]], np.stack(stems)).min() > 5
    assert len(list(tmp_path.rglob("*.wav"))) == 4
    assert spans_by_name(tmp_path / "separated/mix/labels.txt") == spans_by_name(tmp_path / "who.csv")
    (tmp_path / "who.csv").write_text("2,5\n")
    assert run("separate", "mix.wav", "--labels=who.csv", "--sources=3") == 1
    assert "line 1: this span has no label" in capsys.readouterr().err
