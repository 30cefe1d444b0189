"""The examples run and show what they claim, and the reference says what the docstrings do."""

import itertools
import os
import re
import runpy
import shutil
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
import soundfile
import yaml
from helpers import RATE, ROOT, band, pan, sdr, solo

import torchsep
from torchsep.io.labels.tables import format_labels, spans_by_name
from torchsep.models.activity import to_ticks

EXAMPLES = ROOT / "examples"


def python(*words, folder, path=None):
    environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


# own_task.py is no script. test_dataset.py runs it as a plugin.
@pytest.mark.parametrize("script", sorted({path.name for path in EXAMPLES.glob("*.py")} - {"sounds.py", "own_task.py"}))
def test_an_example_ends_better_than_it_starts(script, tmp_path):
    first, *later = map(float, re.findall(r"(-?\d+\.\d+) (?:dB|at)", python(EXAMPLES / script, folder=tmp_path).stdout))
    assert min(later) > first
    assert (tmp_path / "codebook.png").exists() == (script == "plot_codebook.py")


def test_the_notebook_runs_plots_and_shows_what_it_says(tmp_path):
    notebook = nbformat.read(EXAMPLES / "stacking.ipynb", 4)
    claims = """
assert mono["gsmm-soft"] > mono["doing nothing"] + 3
assert stacks["doing nothing"] < stacks["duet"] < stacks["lgm"] < stacks["lgm-gsmm"]
assert all(score > stacks["doing nothing"] + 3 for measured in runs.values() for score, _ in measured)
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert sum("image/png" in x.get("data", {}) for cell in notebook.cells for x in cell.get("outputs", [])) == 2


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder into which pip put the example plugin."""
    folder = tmp_path_factory.mktemp("plugin")
    shutil.copytree(EXAMPLES / "plugin", folder / "plugin")
    flags = "--no-index", "--no-deps", "--no-build-isolation", "--target", folder / "site"
    python("-m", "pip", "install", *flags, "./plugin", folder=folder)
    return folder / "site"


def test_an_installed_package_trains_three_stems_takes_labels_and_reports_spans(installed, tmp_path):
    spans, names = {"drums": [(0, 5)], "flute": [(2, 8)], "piano": [(0, 2), (6, 8)]}, ["drums", "flute", "piano"]
    for take, name in itertools.product("12", names):
        (tmp_path / "takes" / take).mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / f"takes/{take}/{name}.wav", 0.05 * solo(name, int(take)), RATE)
    active = np.stack([to_ticks(spans[name], 800) for name in names])
    truth = 0.05 * np.stack([solo(name, 0)[None, : 8 * RATE] for name in names]) * active.repeat(80, -1)[:, None]
    soundfile.write(tmp_path / "mix.wav", truth.sum(0).T, RATE, "FLOAT")
    (tmp_path / "who.txt").write_text(format_labels({name: spans[name] for name in ("piano", "flute")}))

    def command(*words):
        return python("-m", "torchsep", *words, folder=tmp_path, path=installed).stdout

    def separated(*flags):
        assert "by method palettes" in command("separate", "mix.wav", "--model=trio.safetensors", *flags)
        stems = np.stack([soundfile.read(tmp_path / f"separated/mix/{name}.wav")[0] for name in names])
        return sdr(truth, stems[:, None]).mean(), spans_by_name(tmp_path / "separated/mix/labels.txt")

    command("train", "takes", "-o", "trio.safetensors", "model=palettes", "stft.length_ms=64")
    score, found = separated("--report")
    assert score > sdr(truth, truth.sum(0) / 3).mean() + 3
    assert (np.stack([to_ticks(found[name], 800) for name in names]) == active).mean() > active.mean() + 0.1
    guided, kept = separated("--labels=who.txt")
    assert guided > score
    assert (list(kept), kept["piano"], kept["flute"]) == (names, spans["piano"], spans["flute"])
    with pytest.raises(torchsep.InputError, match="install the plugin"):
        torchsep.load_model(tmp_path / "trio.safetensors")


def test_an_installed_package_adds_a_layer_and_a_method(installed, tmp_path):
    site = shutil.copytree(installed, tmp_path / "site")
    # Beside it, a package that fails and one that wants a name which is taken.
    (site / "broken.py").write_text("import nothing_of_this_name")
    (site / "greedy.py").write_text("from torchsep.layers import DuetLayer\nclass Other(DuetLayer):\n    kind = 'lgm'")
    (site / "others-1.dist-info").mkdir()
    (site / "others-1.dist-info" / "METADATA").write_text("Name: others\nVersion: 1\n")
    (site / "others-1.dist-info" / "entry_points.txt").write_text("[torchsep.plugins]\na = broken\nb = greedy\n")
    soundfile.write(tmp_path / "mix.wav", band(pan(15, 45, 75)).sum(0).T, RATE)

    def command(*words):
        return python("-m", "torchsep", *words, folder=tmp_path, path=site)

    assert re.search(r"sustained .* held notes", command("methods").stdout)
    assert re.search(r"reach +3 +Frames on either side", command("methods", "sustained").stdout)
    remarks = command("separate", "mix.wav", "--sources=3", "method=sustained", "sustained.reach=1").stderr
    assert "the plugin broken is left out: ModuleNotFoundError" in remarks
    assert "the layer lgm of the plugin greedy is left out" in remarks
    opener, last = yaml.safe_load((tmp_path / "separated/mix/config.yaml").read_text("utf-8"))["method"]["layers"]
    assert (opener["iterations"], last) == (30, {"layer": "smooth", "reach": 1})
    assert "by method duet-smooth" in command("separate", "mix.wav", "--sources=3", "method=duet-smooth").stdout


def test_the_reference_is_up_to_date():
    for name, page in runpy.run_path(ROOT / "docs/reference.py")["pages"]().items():
        assert (ROOT / "docs" / name).read_text("utf-8") == page, "run `make reference`"
