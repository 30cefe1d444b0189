"""A model keeps the curve of its training, which can also go to TensorBoard."""

import sys

import numpy as np
import pytest
import torch
from helpers import RATE, STORED, assert_rises, run, solo, write_corpus, write_speech_and_noise
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsep

QUICK = [f"sample_rate={RATE}", "model.states=4", "model.iterations=6"]


def train(kind, *settings, **given):
    return torchsep.train([solo("piano", 1)], kind, sample_rate=RATE, overrides=[*QUICK, *settings], **given)


def logged(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {x.step: x.value for x in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("kind", ["gmm", "gsmm", "ar", "nmf", "log-gmm", "ica", "dct", "nmf-mel"])
def test_the_curve_rises_and_is_saved(kind, tmp_path):
    train(kind).save(tmp_path / "model.safetensors")
    (curve,) = torchsep.load_model(tmp_path / "model.safetensors").histories
    assert curve.shape == (6,)
    assert_rises(curve, slack=1e-4)


def test_a_gmms_curve_is_its_log_likelihood_per_point():
    noise = np.random.default_rng(0).standard_normal(20 * RATE)
    model = torchsep.train([noise], "gmm", sample_rate=RATE, overrides=[*QUICK, "model.states=1", "model.floor=0"])
    assert float(model.histories[0][-1]) == pytest.approx(-1 - np.log(np.pi), abs=0.02)


@pytest.mark.parametrize("network", [False, True])
def test_a_resumed_run_has_the_whole_curve_in_the_model_and_in_tensorboard(network, tmp_path):
    write_speech_and_noise(tmp_path / "audio")
    tiny = ["model.width=1", "model.depth=1", "model.remixes=2", "model.crops=1", "model.iterations=3"]
    kind, settings = ("speech", [f"sample_rate={RATE}", *tiny]) if network else ("gmm", QUICK)
    (wanted,) = torchsep.train(tmp_path / "audio", kind, overrides=settings).histories
    given = {"overrides": [*settings, f"tensorboard='{tmp_path / 'runs'}'"], "checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(torchsep.CancelledError):
        torchsep.train(tmp_path / "audio", kind, progress=lambda done, total: done < total - 1, **given)
    model = torchsep.train(tmp_path / "audio", kind, **given)
    torch.testing.assert_close(model.histories[0], wanted)
    assert str(tmp_path) not in str(model.training)
    (curve,) = logged(tmp_path / "runs").values()
    assert curve == pytest.approx(dict(enumerate(wanted.tolist(), 1)), rel=1e-5)


def test_the_command_logs_each_part(tmp_path):
    words = write_corpus(tmp_path, "piano"), "-o", tmp_path / "m.safetensors", f"tensorboard='{tmp_path / 'runs'}'"
    assert run("train", *map(str, words), *QUICK) == 0
    assert logged(tmp_path / "runs").keys() == {"score/0.nmf", "score/1.gmm", "score/2.log-gmm"}


def test_a_missing_tensorboard_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    with pytest.raises(torchsep.ConfigError, match="pip install tensorboard"):
        train("gmm", f"tensorboard='{tmp_path}'")


def test_a_long_curve_is_thinned_and_an_older_model_has_none(monkeypatch):
    (whole,) = train("gmm").histories
    monkeypatch.setattr("torchsep.training.history.MOST_POINTS", 3)
    torch.testing.assert_close(train("gmm").histories[0], whole[::2])
    older = torchsep.load_model(STORED / "version-1.safetensors")
    assert [len(curve) for curve in older.histories] == [0] * len(older.parts)
