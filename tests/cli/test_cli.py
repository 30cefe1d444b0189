import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml
from helpers import QUICK, RATE, ROOT, band, pan, run, sdr

from torchsep.config.catalogue import builtin_methods

GAINS = pan(15, 45, 75)
IMAGES = band(GAINS)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("mix.wav", IMAGES.sum(0))


def write(path, samples, rate=RATE):
    Path(path).parent.mkdir(exist_ok=True)
    soundfile.write(path, samples.T, rate, "FLOAT", format="WAV")


def stems(folder):
    return np.stack([soundfile.read(path)[0].T for path in sorted(Path(folder).glob("*.wav"))])


@pytest.mark.parametrize("words", ["--help", "separate --help", "methods"])
def test_help_and_the_list_of_methods_load_no_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "torchsep", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert "torch" not in imported


def test_a_short_job_loads_no_compiler_nor_anything_else_that_it_can_do_without():
    command = [sys.executable, "-X", "importtime", "-m", "torchsep", "separate", "mix.wav", "method=lgm-gsmm", "seed=1"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported
    assert not imported & {"torch._dynamo", "hydra", "av", "matplotlib", "scipy", "torchaudio", "rich.console"}


@pytest.mark.parametrize("word", ["--help", "methods"])
def test_help_and_methods_lead_with_the_jobs_of_the_readme(word, capsys):
    assert run(word) == 0
    head = "\n".join(capsys.readouterr().out.splitlines()[:12])
    commands = re.findall(r"^\| \[.* \| `(.*)` \|$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    assert len(commands) == 6
    assert re.search(".*\n.*".join(map(re.escape, commands)), head)


def test_the_version_is_the_one_that_is_cited_and_described(capsys):
    assert run("--version") == 0
    version = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"]
    assert capsys.readouterr().out == f"torchsep {version}\n"
    assert f"This is version {version}," in (ROOT / "docs/upgrading.md").read_text("utf-8")


def test_methods_lists_needs_and_uses(capsys):
    assert run("methods", "--all") == 0
    shown = capsys.readouterr().out
    for name, method in builtin_methods().items():
        assert any(
            line.startswith(f"{name} ") and method["needs"] in line and method["good_for"] in line
            for line in shown.splitlines()
        )


def test_separate_writes_stems_and_a_config_that_repeats_the_run(capsys):
    assert run("separate", "seed=3", "mix.wav", "--sources", "3", "-o", "out", *QUICK) == 0
    assert "by method panned" in capsys.readouterr().out
    assert sorted(path.name for path in Path("out/mix").iterdir()) == [
        "config.yaml",
        *(f"source_{n}.wav" for n in "123"),
    ]
    info = soundfile.info("out/mix/source_1.wav")
    assert (info.samplerate, info.subtype) == (RATE, "FLOAT")
    np.testing.assert_allclose(stems("out/mix").sum(0), IMAGES.sum(0), atol=1e-6)
    assert sdr(IMAGES, stems("out/mix")).min() > 10
    assert yaml.safe_load(Path("out/mix/config.yaml").read_text())["seed"] == 3
    assert run("separate", "mix.wav", "--sources", "3", "-o", "again", "method=out/mix/config.yaml") == 0
    np.testing.assert_array_equal(stems("again/mix"), stems("out/mix"))


def test_a_mixing_file_sets_the_order():
    np.savetxt("gains.csv", GAINS[:, ::-1], delimiter=",")
    assert run("separate", "mix.wav", "--mixing", "gains.csv", "method=lgm") == 0
    assert sdr(IMAGES[::-1], stems("separated/mix")).min() > 10


@pytest.mark.parametrize("name", ["song (live).wav", "café [bold]${x}.WAV", "seed=1.wav"])
def test_any_name_is_a_path(name, capsys):
    write(name, IMAGES.sum(0))
    assert run("separate", name, "--sources", "3", "method=duet") == 0
    assert len(stems(Path("separated") / name[:-4])) == 3
    assert name in capsys.readouterr().out


def test_a_bad_file_does_not_stop_the_rest_and_namesakes_both_survive(capsys):
    Path("notes.wav").write_text("not audio")
    write("other/mix.wav", 2 * IMAGES.sum(0))
    assert run("separate", "notes.wav", "mix.wav", "other", "--sources", "3", "method=duet") == 1
    assert "notes.wav" in capsys.readouterr().err
    np.testing.assert_allclose(stems("separated/mix-2"), 2 * stems("separated/mix"), atol=1e-6)


def test_a_rerun_replaces_its_own_stems_only():
    assert run("separate", "mix.wav", "--sources", "4", "method=duet") == 0
    Path("separated/mix/notes.txt").write_text("mine")
    assert run("separate", "mix.wav", "--sources", "2", "method=duet") == 0
    assert len(stems("separated/mix")) == 2
    assert Path("separated/mix/notes.txt").exists()


def test_an_input_is_never_replaced(capsys):
    write("source_1/source_1.wav", IMAGES.sum(0))
    assert run("separate", "source_1/source_1.wav", "--sources", "3", "method=duet", "-o", ".") == 1
    assert "is an input" in capsys.readouterr().err
    np.testing.assert_allclose(stems("source_1"), IMAGES.sum(0)[None], atol=1e-7)


@pytest.mark.parametrize("name", ["config.yaml", "source_2.wav"])
def test_a_file_that_no_run_wrote_is_never_replaced(name, capsys):
    theirs = Path("separated/mix") / name
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine: yes")
    assert run("separate", "mix.wav", "--sources", "3", "method=duet") == 1
    assert "not from an earlier run" in capsys.readouterr().err
    assert theirs.read_text() == "mine: yes"


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("separate --sources 3", 2, "no input"),
        ("separate mix.wav --sources three", 2, "--sources"),
        ("separate mix.wav --sorces 3", 2, "--sorces"),
        ("separate mix.wav --sources 3 method=lgn", 2, "did you mean 'lgm'"),
        ("separate gone.wav --sources 3", 1, "gone.wav: No such file"),
        ("separate mix.wav --mixing gone.csv", 1, "gone.csv: No such file"),
        ("separate mix.wav --sources 3 -o mix.wav/out", 1, "cannot write"),
        ("demo mix.wav", 2, "takes no input"),
        ("evaluate --reference mix.wav --estimate mix.wav mix.wav", 2, "1 references but 2 estimates"),
    ],
)
def test_a_mistake_gets_one_line(words, status, message, capsys):
    assert run(*words.split()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_evaluate_pairs_the_files_and_survives_a_silent_reference(capsys):
    noise = 0.01 * np.random.default_rng(0).standard_normal(IMAGES.shape)
    truth = IMAGES * np.array([1, 1, 0])[:, None, None]
    for index in range(3):
        write(f"true/[b]{index}.wav", truth[index])
        write(f"found/{2 - index}.wav", truth[index] + noise[index])
    words = ["evaluate", "--reference", "true", "--estimate", "found", "--mixture", "mix.wav"]
    assert run(*words, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert [Path(row["estimate"]).stem for row in report["sources"]] == ["2", "1", "0"]
    wanted = sdr(truth[:2], truth[:2] + noise[:2])
    assert [row["sdr"] for row in report["sources"]] == [pytest.approx(wanted[0]), pytest.approx(wanted[1]), None]
    assert report["mean"]["sdr"] == pytest.approx(wanted.mean())
    assert list(report["mean"]) == ["sdr", "isr", "sir", "sar", "si_sdr", "nsdr", "stoi", "pesq"]
    assert run(*words) == 0
    assert "undefined" in next(line for line in capsys.readouterr().out.splitlines() if line.startswith("[b]2.wav"))


def test_evaluate_takes_mono_references_as_sources(capsys):
    write("dry.wav", IMAGES[0, 0])
    write("found.wav", IMAGES[0])
    assert run("evaluate", "--reference", "dry.wav", "--estimate", "found.wav", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["criteria"] == "sources"
    assert report["mean"]["sdr"] > 80
    write("found.wav", IMAGES[0, :, :-1])
    assert run("evaluate", "--reference", "dry.wav", "--estimate", "found.wav") == 1
    assert "15999 samples" in capsys.readouterr().err


def test_the_demo_writes_the_mixture_and_its_stems_and_each_job_beats_doing_nothing(capsys):
    assert run("demo") == 0
    shown = capsys.readouterr().out
    rows = [line.split() for line in shown.splitlines() if line.split()[:1] and line.split()[0].endswith(".wav")]
    assert [row[0] for row in rows] == ["piano.wav", "bass.wav", "drums.wav", "flute.wav"]
    assert min(float(row[-1]) for row in rows) > 15
    total = sum(soundfile.read(f"demo/{row[0]}")[0] for row in rows)
    np.testing.assert_allclose(total, soundfile.read("demo/mixture.wav")[0], atol=1e-6)
    gains = [float(after) - float(before) for after, before in re.findall(r"at (\S+) dB, .* scores (\S+) dB", shown)]
    reports = re.findall(r"\S+report.html", shown)
    assert len(gains) == len(reports) == 5
    assert min(gains) > 3
    assert all(Path(report).is_file() for report in reports)


def test_a_setting_for_the_demos_piece_leaves_the_jobs_out():
    assert run("demo", "method=lgm") == 0
    assert Path("demo/flute.wav").exists()
    assert not Path("demo/jobs").exists()
