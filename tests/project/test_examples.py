"""The examples run and show what they claim, and the reference says what the docstrings do."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
import soundfile
import yaml
from helpers import RATE, ROOT, band, pan

EXAMPLES = ROOT / "examples"


def python(*words, folder, path=None):
    environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("script", sorted({path.name for path in EXAMPLES.glob("*.py")} - {"sounds.py"}))
def test_an_example_ends_better_than_it_starts(script, tmp_path):
    first, *later = map(float, re.findall(r"(-?\d+\.\d+) (?:dB|at)", python(EXAMPLES / script, folder=tmp_path).stdout))
    assert min(later) > first
    assert (tmp_path / "codebook.png").exists() == (script == "plot_codebook.py")


def test_an_installed_package_adds_a_layer_and_a_method(tmp_path):
    site = tmp_path / "site"
    shutil.copytree(EXAMPLES / "plugin", tmp_path / "plugin")
    flags = "--no-index", "--no-deps", "--no-build-isolation", "--target", site
    python("-m", "pip", "install", *flags, "./plugin", folder=tmp_path)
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
