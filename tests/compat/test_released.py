"""Programs and files of the release b4e38cf. tests/released/ was written by it, and is never remade."""

import inspect
import json
import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import RATE, RELEASED, band, pan
from torchsep.fitting import Fitting
from torchsep.methods.decoupled import Decoupled

import torchsep
from torchsep.cli.main import make_parser
from torchsep.config.method import make_method
from torchsep.kernels.blocks import frame_blocks
from torchsep.layers.base import LAYERS

FOLDER = RELEASED / "b4e38cf"
SURFACE = json.loads((FOLDER / "surface.json").read_text("utf-8"))
GAINS = pan(15, 45, 75)


def test_every_name_argument_flag_and_field_is_still_there():
    for path, arguments in SURFACE["names"].items():
        value = torchsep
        for name in path.split("."):
            value = getattr(value, name)
        if arguments is not None:
            now = inspect.signature(value).parameters
            assert [[name, str(now[name].kind), repr(now[name].default)] for name, *_ in arguments] == arguments
            places = [name for name, kind, _ in arguments if kind != "KEYWORD_ONLY"]
            assert list(now)[: len(places)] == places
    assert set(SURFACE["result"]) <= set(vars(torchsep.separate(band(GAINS, 1).sum(0), RATE, "duet")))
    for command, flags in SURFACE["flags"].items():
        assert set(flags) <= set(make_parser().commands[command].flags)


@pytest.mark.parametrize("name", SURFACE["configs"])
def test_every_saved_config_and_every_key_of_a_method_still_holds(name):
    saved = SURFACE["configs"][name]
    entries = make_method(saved).config["method"]["layers"]
    assert [entry["layer"] for entry in entries] == [entry["layer"] for entry in saved["method"]["layers"]]
    for old, new in zip(saved["method"]["layers"], make_method(name).config["method"]["layers"], strict=True):
        assert old["layer"] == new["layer"]
        assert old.keys() <= new.keys()


def test_the_example_of_the_manual_still_runs():
    script = (FOLDER / "steady.txt").read_text("utf-8") + "import torch, torchsep\n"
    script += "print(torchsep.separate(torch.randn(2, 2, 9000), 8000, 'lgm-steady', n_sources=3).images.shape)"
    assert "[2, 3, 2, 9000]" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout


def test_a_model_that_locates_is_still_held_to_what_it_found(monkeypatch):
    monkeypatch.setitem(LAYERS, "finder", None)
    seen = []

    @dataclass(frozen=True)
    class Finder(Decoupled):
        kind = "finder"
        locates = True

        def fit(self, observed, noise, fitting):
            assert isinstance(fitting, Fitting)
            seen.append(fitting.held.get(self))
            fitting.found[self] = fitting.uniform(len(frame_blocks(1, 1, observed)), like=observed)
            return fitting.iterate(lambda state: (state, state.mean((-2, -1))), observed + noise, 2)

    torchsep.separate(band(GAINS, 3).sum(0), RATE, "lgm-finder", mixing=GAINS, overrides=["block_seconds=1"])
    assert [held is None for held in seen] == [True, False, False, False]


def test_a_pickled_model_and_result_still_open():
    model, result = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    assert isinstance(result, torchsep.Separation)
    stems = torchsep.separate(np.sin(np.arange(2000.0) ** 1.3), RATE, models=[model, model]).images
    torch.testing.assert_close(stems, result.images, atol=1e-4, rtol=0)
