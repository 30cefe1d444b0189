"""Programs and files of each release. tests/released/ was written by them, and is never remade."""

import dataclasses
import importlib
import inspect
import json
import pickle
import subprocess
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
import yaml
from helpers import RATE, RELEASED, band, pan, song, talk

import torchsep
from torchsep.cli.main import make_parser
from torchsep.compat import frozen
from torchsep.config.catalogue import builtin
from torchsep.config.method import make_method
from torchsep.io.labels.files import LabelFile
from torchsep.kernels.blocks import frame_blocks
from torchsep.layers.base import LAYERS
from torchsep.training.recipe import make_recipe

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
FOLDER, LAST = RELEASED / "b4e38cf", RELEASED / "de2948c"
SURFACES = {folder.name: json.loads((folder / "surface.json").read_text("utf-8")) for folder in (FOLDER, LAST)}
CONFIGS = [(release, name) for release, surface in SURFACES.items() for name in surface["configs"]]
GAINS = pan(15, 45, 75)
SCENES = {
    "voice": lambda: (song(0, 6).sum(0), None),
    "room": lambda: (talk((-40, 30), seconds=3).sum(0), 2),
    "array": lambda: (talk((-40, 30), channels=3, seconds=3).sum(0), 2),
}


def found(path):
    value = torchsep
    for name in path.split("."):
        if dataclasses.is_dataclass(value) and name in value.__dataclass_fields__:
            return getattr(value, name, None)
        value = getattr(value, name)
    return value


@pytest.mark.parametrize("release", SURFACES)
def test_every_name_argument_flag_and_field_is_still_there(release):
    surface = SURFACES[release]
    for path, arguments in surface["names"].items():
        value = found(path)
        if arguments is not None:
            now = inspect.signature(value).parameters
            assert [[name, str(now[name].kind), repr(now[name].default)] for name, *_ in arguments] == arguments
            places = [name for name, kind, _ in arguments if kind != "KEYWORD_ONLY"]
            assert list(now)[: len(places)] == places
    for path, fields in surface.get("fields", {}).items():
        for name in fields:
            found(f"{path}.{name}")
    fields = surface.get("result") or surface["fields"]["Separation"]
    assert set(fields) <= set(vars(torchsep.separate(band(GAINS, 1).sum(0), RATE, "duet")))
    for command, flags in surface["flags"].items():
        assert set(flags) <= set(make_parser().commands[command].flags)


def holds(new, old):
    """Whether a config has all that another has, at every depth."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old


@pytest.mark.parametrize(("release", "name"), CONFIGS)
def test_every_saved_config_and_every_index_into_a_method_still_holds(release, name):
    saved = SURFACES[release]["configs"][name]
    assert holds(make_method(saved).config["method"], saved["method"])
    first = saved["method"]["layers"][0]["layer"]
    indexed = make_method(name, [f"method.layers.0.layer={first}"]).config
    for old, new in zip(saved["method"]["layers"], indexed["method"]["layers"], strict=True):
        assert old["layer"] == new["layer"]
        assert old.keys() <= new.keys()
    assert release != LAST.name or holds(indexed, saved)


def test_every_kind_of_model_and_every_experiment_keeps_its_keys():
    for name, summary in SURFACES[LAST.name]["recipes"].items():
        found = make_recipe(name, []).summary()
        if name == "mask-net":  # whose design has changed, so that an old checkpoint is of no use
            assert found["codebooks"][0].items() >= summary["codebooks"][0].items()
        else:
            assert json.dumps(found) == json.dumps(summary)  # or no checkpoint would resume
    for name, keys in SURFACES[LAST.name]["experiments"].items():
        assert set(keys) <= set(builtin("experiment")[name])


@pytest.mark.parametrize("name", [name for name in builtin("method") if frozen.released_stack(name)])
def test_a_default_stack_is_listed_as_changed_if_it_differs_from_its_frozen_copy(name):
    assert (make_method(name).layers != make_method(frozen.released_stack(name)).layers) == (name in frozen.NESTED)


@pytest.mark.parametrize("name", SCENES)
def test_a_saved_config_runs_with_its_keys_and_todays_stack_answers_to_them(name):
    (audio, sources), keys = SCENES[name](), json.loads((LAST / "keys.json").read_text("utf-8"))[name]
    saved, today = (
        torchsep.separate(audio, RATE, method, n_sources=sources) for method in (LAST / name / "config.yaml", name)
    )
    assert holds(saved.config["method"], yaml.safe_load((LAST / name / "config.yaml").read_text("utf-8"))["method"])
    # Today's `array` and `voice` have other settings, so there it is the stack that an override by index still runs.
    overrides = {"array": ["method.layers.0.restarts=3"], "voice": ["method.layers.0.rank=20"]}.get(name, [])
    with warnings.catch_warnings(action="ignore"):
        released = torchsep.separate(audio, RATE, name, n_sources=sources, overrides=overrides) if overrides else today
    assert torch.equal(saved.images, released.images)
    for result in (saved, today, pickle.loads(pickle.dumps(today))):
        assert all(result.log_likelihoods[key].ndim == 1 for key in keys["log_likelihoods"])
        assert all(key in result.models and result.models.get(key) for key in keys["models"])
        assert "9.fusion" not in result.models
    if name == "voice":
        np.testing.assert_allclose(
            LabelFile.read(LAST / "voice/labels.txt").sung().spans, today.vocal_spans, atol=0.011
        )


@pytest.mark.parametrize(
    ("name", "override", "kinds"),
    [
        ("room", "ild-ipd.after=null", ["ild-ipd", "wpe"]),
        ("array", "array.before=null", ["ild-ipd", "noise"]),
        ("voice", "melody.start=[rpca]", ["melody", "rpca"]),
    ],
)
def test_an_option_that_held_layers_still_sets_them_in_a_default_stack(name, override, kinds):
    with pytest.deprecated_call(match=override.partition("=")[0]):
        assert [layer.kind for layer in make_method(name, [override]).layers[0].walk()] == kinds


def test_an_old_module_path_warns_at_the_callers_line_and_names_the_new_one(monkeypatch):
    monkeypatch.delitem(sys.modules, "torchsep.errors", raising=False)
    with pytest.deprecated_call(match="torchsep.errors is deprecated; use torchsep.TorchsepError") as caught:
        assert importlib.import_module("torchsep.errors").InputError is torchsep.InputError
    assert caught[0].filename == __file__


def test_the_last_releases_pickled_models_and_result_still_open():
    models, result = pickle.loads((LAST / "objects.pickle").read_bytes())
    for kind, model in models.items():
        (_, tensors), (_, stored) = (
            x.parts[0].stored() for x in (model, torchsep.load_model(LAST / f"{kind}.safetensors"))
        )
        torch.testing.assert_close(tensors, stored)
    audio = song(0, 6).sum(0)[:, 4 * RATE : 4 * RATE + 2000]
    again = torchsep.separate(audio, RATE, "mask-net", models=[models["mask-net"]], vocal_spans=[(0.05, 0.2)])
    torch.testing.assert_close(again.images, result.images, atol=1e-4, rtol=0)
    assert result.spans == {"voice": result.vocal_spans} == {"voice": again.spans["voice"]}
    assert dataclasses.replace(models["gmm"], codebooks=models["gmm"].codebooks * 2).parts == models["gmm"].parts * 2


def test_the_example_of_the_manual_still_runs():
    script = (FOLDER / "steady.txt").read_text("utf-8") + "import torch, torchsep\n"
    script += "print(torchsep.separate(torch.randn(2, 2, 9000), 8000, 'lgm-steady', n_sources=3).images.shape)"
    assert "[2, 3, 2, 9000]" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout


def test_a_model_that_locates_is_still_held_to_what_it_found(monkeypatch):
    monkeypatch.setitem(LAYERS, "finder", None)
    from torchsep.fitting import Fitting
    from torchsep.methods.decoupled import Decoupled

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
