"""Ready-made mixtures, other systems' outputs, sweeps, and code of one's own."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import RATE, ROOT, band, pan, run, talkers

import torchsep
from torchsep.experiments import cases
from torchsep.experiments.layouts import read_layout
from torchsep.experiments.task import TASKS
from torchsep.layers.base import LAYERS


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, wave):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, wave.T, RATE, "FLOAT")


def scores(pattern="experiments/*/scores.csv"):
    (path,) = Path().glob(pattern)
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ("mix/a s1/a s2/a", {"mix": "mix/a s1/a s2/a"}),
        (
            "mix_both/a mix_single/a noise/a s1/a s2/a",
            {"mix_both": "mix_both/a s1/a s2/a", "mix_single": "mix_single/a s1/a"},
        ),
        ("mix_clean_reverb/a s1_anechoic/a s1_reverb/a", {"mix_clean_reverb": "mix_clean_reverb/a s1_anechoic/a"}),
        ("noisy_testset_wav/a clean_testset_wav/a", {"noisy_testset_wav": "noisy_testset_wav/a clean_testset_wav/a"}),
        ("a_noisy a_clean", {"set": "a_noisy a_clean"}),
        ("mix_1/mixture mix_1/bass mix_1/vocals", {"set": "mix_1/mixture mix_1/bass mix_1/vocals"}),
        ("a/noise a/speech", {"set": "a/noise a/speech a/speech"}),
    ],
)
def test_the_usual_layouts_are_found(files, wanted):
    for name in files.split():
        write(f"set/{name}.wav", np.zeros(1))
    found = {
        kind: " ".join(str(path.relative_to("set").with_suffix("")) for path in (*entry.parts, *entry.references))
        for kind, (entry,) in read_layout(Path("set")).items()
    }
    assert found == wanted


@pytest.mark.parametrize(
    "text",
    [
        "mixture_ID,mixture_path,source_1_path,source_2_path,noise_path,length\n7,m/a.wav,x.wav,y.wav,n.wav,9\n",
        "\ufeffMy test set;;\r\n\r\nS1; S2; Mix\r\nx.wav; y.wav; m\\a.wav\r\n;;\r\n",
    ],
)
def test_a_csv_lists_the_files(text):
    Path("list.csv").write_text(text, "utf-8")
    assert read_layout(Path("list.csv")) == {"list": [("a", [Path("m/a.wav")], [Path("x.wav"), Path("y.wav")])]}


@pytest.mark.parametrize(
    ("files", "message"), [("mix/a mix/b s1/a", "no reference for .*b.wav"), ("tt/mix/a", "name that")]
)
def test_a_faulty_data_set_is_refused(files, message):
    for name in files.split():
        write(f"set/{name}.wav", np.zeros(1))
    with pytest.raises(torchsep.InputError, match=message):
        read_layout(Path("set"))


def test_methods_and_another_systems_outputs_are_rows_and_a_run_resumes(monkeypatch, capsys):
    for seed in range(3):
        images = band(pan(15, 45, 75), 1, seed=seed)
        write(f"set/mix/{seed}.wav", images.sum(0))
        for number, image in enumerate(images):
            write(f"set/s{number + 1}/{seed}.wav", image[0])
            write(f"theirs/{seed}_est{3 - number}.wav", image[0] + 0.1 * (images.sum(0) - image)[0])
    words = "experiment", "experiment=dataset", "data=set", "method=duet", "--outputs", "theirs"
    assert run(*words, "mixtures=2") == 0
    monkeypatch.setattr(
        cases.Case, "mixed", lambda case, *a, old=cases.Case.mixed: old(case, *a) if case.index == 2 else 1 / 0
    )
    assert run(*words) == 0
    gains = {
        row: [float(x["si_sdr_improvement"]) for x in scores() if x["row"] == row]
        for row in ("untouched", "duet", "theirs")
    }
    assert gains["untouched"] == [0] * 3
    assert gains["theirs"] == pytest.approx([20] * 3, abs=1)
    assert min(gains["duet"]) > 1
    assert "gain over untouched" in capsys.readouterr().out


def test_noisy_speech_is_enhanced_and_scored_as_the_libraries_do(capsys):
    stoi = pytest.importorskip("pystoi").stoi
    clean = 0.05 * talkers(3, 0)[0]
    write("set/clean/a.wav", clean)
    write("set/noisy/a.wav", noisy := clean + 0.02 * np.random.default_rng(0).standard_normal(len(clean)))
    assert run("experiment", "experiment=dataset", "data=set") == 0
    untouched, enhanced = scores()
    assert float(untouched["stoi"]) == pytest.approx(stoi(clean, noisy, RATE), abs=1e-3)
    assert float(enhanced["si_sdr_improvement"]) > 1
    capsys.readouterr()
    assert run("evaluate", "--reference", "set/clean", "--estimate", "set/noisy", "--speech", "--json") == 0
    mean = json.loads(capsys.readouterr().out)["mean"]
    assert mean["stoi"] == pytest.approx(float(untouched["stoi"]), abs=1e-3)
    assert mean["pesq"] == pytest.approx(pytest.importorskip("pesq").pesq(RATE, clean, noisy, "nb"), abs=1e-2)


def test_a_sweep_ends_in_one_table_and_runs_its_baseline_once(monkeypatch):
    rows, score = [], TASKS["panned"].score
    monkeypatch.setattr(
        TASKS["panned"], "score", lambda task, setup, *a: rows.append(setup.method) or score(task, setup, *a)
    )
    small = "experiment.conditions.sources=[3]", "experiment.conditions.kind=[poly]", "mixtures=1", "seconds=1"
    assert run("experiment", "-m", "experiment=arberet-table3", "method=lgm", *small, "lgm.iterations=1,2,4") == 0
    assert sorted(rows) == ["duet", "lgm", "lgm", "lgm"]
    table = scores("experiments/sweeps/arberet-*/scores.csv")
    assert [(x["row"], x["lgm.iterations"]) for x in table] == [(row, n) for n in "124" for row in ("duet", "lgm")]
    assert len({x["sdr"] for x in table}) == 4
    assert len(list(Path().glob("experiments/sweeps/arberet-*/plot.png"))) == 1


def test_a_layer_and_a_task_of_ones_own_load_only_when_they_are_named(monkeypatch, capsys):
    for name in ("own_task.py", "own_task.yaml"):
        shutil.copy(ROOT / "examples" / name, name)
    try:
        assert run("experiment", "--plugin", "own_task.py", "experiment=own_task.yaml", "mixtures=1", "seconds=1") == 0
        assert {x["row"] for x in scores() if x["si_sdr"]} == {"duet", "duet-blur"}
        write("a.wav", band(pan(15, 45, 75), 1).sum(0))
        assert run("separate", "a.wav", "--plugin", "own_task.py", "--sources", "3", "method=duet-blur") == 0
    finally:
        LAYERS.pop("blur", None)
        TASKS.pop("close-pans", None)
    assert run("separate", "a.wav", "--sources", "3", "method=separated/a/config.yaml") == 2
    assert "unknown layer 'blur'" in capsys.readouterr().err
    Path("broken.py").write_text("import nothing_of_this_name")
    assert run("methods", "--plugin", "broken.py") == 2
    assert "cannot load broken.py: ModuleNotFoundError" in capsys.readouterr().err
