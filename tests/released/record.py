"""Records what the installed torchsep promises: `python tests/released/record.py COMMIT`, once for each release.

It writes the folder tests/released/COMMIT, which is never remade.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import soundfile
import yaml

import torchsep
from torchsep.cli.main import main, make_parser
from torchsep.config.catalogue import builtin
from torchsep.config.method import make_method
from torchsep.training.recipe import make_recipe

sys.path.insert(0, str(Path(__file__).parent.parent))
from helpers import RATE, solo, song, talk

MODULES = ("", "functional.", "layers.", "metrics.", "models.", "nn.")
REFERENCE = (Path(__file__).parents[2] / "docs/reference.md").read_text("utf-8")


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[parameter.name, str(parameter.kind), repr(parameter.default)] for parameter in parameters]


def public_names():
    """Each function with its arguments; each class with its fields and its documented members."""
    names, fields = {}, {}
    for prefix in MODULES:
        module = importlib.import_module(f"torchsep.{prefix}".rstrip("."))
        for name in module.__all__:
            value = getattr(module, name)
            names[prefix + name] = arguments(value) if inspect.isfunction(value) else None
            if dataclasses.is_dataclass(value):
                fields[prefix + name] = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
            if not inspect.isclass(value) or f"### {name}\n" not in REFERENCE:
                continue
            section = REFERENCE.partition(f"### {name}\n")[2].partition("\n#")[0]
            for key, member in inspect.getmembers(value):
                if f"`{key}(" in section or f"`{key}`" in section:
                    names[f"{prefix}{name}.{key}"] = arguments(member) if callable(member) else None
    return {"names": names, "fields": fields}


def write_surface(folder):
    sections = public_names() | {
        "flags": {name: command.flags for name, command in make_parser().commands.items()},
        "configs": {name: make_method(name).config for name in builtin("method") if name != "auto"},
        "recipes": {name: make_recipe(name, []).summary() for name in builtin("model")},
        "experiments": {name: list(content) for name, content in builtin("experiment").items()},
    }
    texts = (
        f'"{title}": {{\n' + ",\n".join(f"{json.dumps(key)}: {json.dumps(rows[key])}" for key in rows) + "\n}"
        for title, rows in sections.items()
    )
    (folder / "surface.json").write_text("{" + ",\n".join(texts) + "}\n", "utf-8")


def write_saved_runs(folder, scratch):
    """The config.yaml and the labels that the command leaves beside stems, with the keys of the run's curves."""
    scenes = {
        "voice": (song(0, 6).sum(0), None),
        "room": (talk((-40, 30), seconds=3).sum(0), 2),
        "array": (talk((-40, 30), channels=3, seconds=3).sum(0), 2),
    }
    keys = {}
    for name, (audio, sources) in scenes.items():
        soundfile.write(scratch / f"{name}.wav", audio.T, RATE, "FLOAT")
        count = [f"--sources={sources}"] * bool(sources)
        assert main(["separate", str(scratch / f"{name}.wav"), "-o", str(scratch), *count]) == 0
        shutil.copytree(scratch / name, folder / name, ignore=shutil.ignore_patterns("*.wav"))
        config = yaml.safe_load((folder / name / "config.yaml").read_text("utf-8"))
        config["run"]["input"] = f"file:///recordings/{name}.wav"
        (folder / name / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")
        result = torchsep.separate(audio, RATE, name, n_sources=sources)
        keys[name] = {"log_likelihoods": list(result.log_likelihoods), "models": list(result.models)}
    (folder / "keys.json").write_text(json.dumps(keys, indent=1) + "\n", "utf-8")


def write_models(folder, scratch):
    """A small model of each way of training, as a file and pickled, and a pickled result."""
    for name, stem in zip(("voice", "music"), song(1), strict=True):
        (scratch / "songs/one").mkdir(parents=True, exist_ok=True)
        soundfile.write(scratch / f"songs/one/{name}.wav", stem.T, RATE, "FLOAT")
    small = [f"sample_rate={RATE}", "model.states=2", "model.iterations=2"]
    tiny = ["model.width=1", "model.iterations=1", "model.remixes=1"]
    models = {
        "gmm": torchsep.train([solo("piano", 1)], "gmm", sample_rate=RATE, overrides=small),
        "segmenter": torchsep.train(scratch / "songs", "segmenter", overrides=small),
        "mask-net": torchsep.train(scratch / "songs", "mask-net", overrides=tiny),
    }
    for kind, model in models.items():
        model.save(folder / f"{kind}.safetensors")
    audio = song(0, 6).sum(0)[:, 4 * RATE : 4 * RATE + 2000]
    result = torchsep.separate(audio, RATE, "mask-net", models=[models["mask-net"]], vocal_spans=[(0.05, 0.2)])
    (folder / "objects.pickle").write_bytes(pickle.dumps((models, result)))


if __name__ == "__main__":
    (release := Path(__file__).with_name(sys.argv[1])).mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        write_surface(release)
        write_saved_runs(release, Path(temporary))
        write_models(release, Path(temporary))
