"""`torchsep separate` on awkward names, many files and bad days."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml
from helpers import RATE, band, pan, run

resource = pytest.importorskip("resource", reason="these tests use the limits, signals and names of POSIX")

MIXTURE = band(pan(15, 45, 75)).sum(0)
DUET = ("--sources", "3", "method=duet")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("mix.wav")


def write(path, samples=MIXTURE, rate=RATE):
    Path(path).parent.mkdir(exist_ok=True)
    with Path(path).open("wb") as file:
        soundfile.write(file, samples.T, rate, "FLOAT", format="WAV")


def total(folder, suffix="wav"):
    return sum(soundfile.read(os.fsencode(path))[0].T for path in Path(folder).glob(f"*.{suffix}"))


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.parametrize(
    "name", ["a, 'b' \"c\" #1 ${x.WAV", "录音 [1]*?.Mp3", "-o.wav", "file:50%.m4a", "caf\udce9.wav", "no extension"]
)
def test_any_name_works_and_its_config_repeats_the_run(name):
    write(name)
    assert run("separate", name, *DUET) == 0
    folder = Path("separated") / Path(name).stem
    np.testing.assert_allclose(total(folder), MIXTURE, atol=1e-6)
    assert run("separate", name, "--sources", "3", f"method={folder}/config.yaml") == 0
    assert list(Path("separated").iterdir()) == [folder]


def test_a_namesake_from_another_run_keeps_its_stems():
    write("other/mix.wav", 2 * MIXTURE)
    for words in (["mix.wav"], ["other"], ["other", "mix.wav", "./other/../mix.wav"]):
        assert run("separate", *words, *DUET) == 0
    assert sorted(path.name for path in Path("separated").iterdir()) == ["mix", "mix-2"]
    np.testing.assert_allclose(total("separated/mix-2"), 2 * total("separated/mix"), atol=1e-6)
    Path("other").rename("moved")
    assert run("separate", "moved", *DUET) == 0
    assert len(list(Path("separated").iterdir())) == 2


def test_every_bad_input_gets_its_line_and_the_rest_go_on(capsys):
    Path("none").mkdir()
    write("in/a short.wav", MIXTURE[:, :5])
    write("in/b nan.wav", MIXTURE * np.nan)
    write("in/c slow.wav", rate=100)
    write("in/d wide.wav", np.zeros((17, RATE)))
    write("in/e header.wav", MIXTURE[:, :0])
    Path("in/f cut.WAV").write_bytes(Path("mix.wav").read_bytes()[:-9000])
    write("in/g good.wav")
    Path("in/cover.jpg").touch()
    assert run("separate", "none", "in", "x" * 300, "--sources", "2") == 1
    causes = ["no sound files", "too short", "NaN", "100 Hz", "17 channels", "is empty", "truncated", "too long"]
    names = ["none", *(f"in/{letter} " for letter in "abcdef"), "xxx"]
    lines = [line for line in capsys.readouterr().err.splitlines() if "error" in line]
    for line, name, cause in zip(lines, names, causes, strict=True):
        assert name in line
        assert cause in line
    assert [path.name for path in Path("separated").iterdir()] == ["g good"]


def test_a_setting_that_does_not_suit_one_file_leaves_the_others(capsys):
    write("mono.wav", MIXTURE[:1])
    assert run("separate", "mono.wav", "mix.wav", "--sources", "2", "lgm.iterations=2") == 2
    assert "mono.wav: cannot set lgm.iterations" in capsys.readouterr().err
    np.testing.assert_allclose(total("separated/mix"), MIXTURE, atol=1e-6)


def test_a_rerun_skips_only_what_is_finished_and_unchanged(capsys):
    def skipped(*more):
        assert run("separate", "mix.wav", *DUET, "--skip-finished", *more) == 0
        return "skipped" in capsys.readouterr().out

    assert [skipped(), skipped(), skipped("device=cpu"), skipped("seed=1"), skipped("seed=1")] == [0, 1, 1, 0, 1]
    Path("separated/mix/source_2.wav").unlink()
    assert not skipped("seed=1")
    write("mix.wav", -MIXTURE)
    assert not skipped("seed=1")


def test_integer_stems_report_their_gain_and_replace_the_float_ones(capsys):
    write("mix.wav", 9 * MIXTURE)
    assert run("separate", "mix.wav", *DUET) == 0
    assert run("separate", "mix.wav", *DUET, "--format", "flac") == 0
    gain = yaml.safe_load(Path("separated/mix/config.yaml").read_text())["run"]["gain"]
    assert gain < 1
    assert f"gain of {gain:.6f}" in capsys.readouterr().out
    assert listing("separated/mix") == ["config.yaml", *(f"source_{n}.flac" for n in "123")]
    np.testing.assert_allclose(total("separated/mix", "flac"), 9 * gain * MIXTURE, atol=2e-6)


@pytest.mark.parametrize(("kind", "most_bytes"), [("float", 50_000), ("mp3", 3000)])
def test_a_full_disk_leaves_the_earlier_stems(kind, most_bytes, monkeypatch):
    monkeypatch.delenv("COVERAGE_PROCESS_CONFIG", raising=False)  # its file would meet the full disk too
    assert run("separate", "mix.wav", "--sources", "2", "method=duet") == 0
    before, limits = listing("separated"), resource.getrlimit(resource.RLIMIT_FSIZE)
    script = f"from torchsep.cli.main import main; import resource; resource.setrlimit(1, {most_bytes, limits[1]})\n"
    command = [sys.executable, "-B", "-c", script + "exit(main())", "separate", "mix.wav", *DUET, "--format", kind]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "cannot write to separated/mix: File too large" in done.stderr
    assert listing("separated") == before
    np.testing.assert_allclose(total("separated/mix"), MIXTURE, atol=1e-6)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_run_leaves_nothing_that_looks_complete(how):
    write("mix.wav", np.tile(MIXTURE, 200))
    command = [sys.executable, "-m", "torchsep", "separate", "mix.wav", "--sources", "3", "block_seconds=1"]
    with subprocess.Popen(command) as process:
        while not any(path.stat().st_size > 1000 for path in Path("separated/mix").glob("*/*")):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(how)
    assert {Path(name).suffix for name in listing("separated")} == ({".part"} if how == signal.SIGKILL else set())
    write("mix.wav")
    assert run("separate", "mix.wav", *DUET, "--skip-finished") == 0
    assert len(listing("separated")) == 4


def test_ranks_share_the_files_and_outlast_a_bad_one():
    for name in "abc":
        write(f"in/{name}.wav")
    Path("in/bad.wav").write_bytes(bytes(10**6))  # the largest, so one rank has nothing else to do
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [*launch, "--nproc-per-node=2", "-m", "torchsep", "separate", "in", *DUET]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 1
    assert done.stderr.count("bad.wav is not audio") == 1
    assert [done.stdout.count(f"in/{name}.wav:") for name in "abc"] == [1, 1, 1]


def test_shares_are_even_in_bytes(monkeypatch):
    from torchsep.cli.batch import share_of_inputs

    for name, size in zip("abcde", (10, 50, 20, 10, 10), strict=True):
        Path(name).write_bytes(bytes(size))
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, share in enumerate(([1], [0, 2, 3, 4])):
        monkeypatch.setenv("RANK", str(rank))
        assert share_of_inputs([Path(name) for name in "abcde"]) == share


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("seperate gone.wav", "did you mean 'separate'?"),
        ("separate gone.wav --reprot", "did you mean '--report'?"),
        ("separate gone.wav --format flak", "did you mean 'flac'?"),
        ("separate gone.wav method=vioce", "did you mean 'voice'?"),
        ("separate gone.wav metod=voice", "did you mean 'method'?"),
        ("separate gone.wav gsm.states=4", "did you mean 'gsmm.states'?"),
        ("separate gone.wav block_second=4", "did you mean 'block_seconds'?"),
        ("separate gone.wav --sources 17", "from 1 to 16"),
        ("separate gone.wav method=lgm-gsmm gsmm.states=5000", "from 1 to 1024"),
    ],
)
def test_wrong_usage_is_refused_before_any_file_is_read(words, message, capsys):
    assert run(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_paths_are_resolved_a_few_times_each_however_many_there_are(tmp_path, monkeypatch):
    calls, resolve = [], Path.resolve
    monkeypatch.setattr(Path, "resolve", lambda path, **options: calls.append(path) or resolve(path, **options))
    (tmp_path / "in").mkdir()
    for index in range(30):
        soundfile.write(tmp_path / "in" / f"{index}.wav", band(pan(15, 75), 0.2).sum(0).T, RATE)
    assert run("separate", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "method=hpss") == 0
    assert len(calls) < 30 * 10


def test_a_file_that_can_be_read_is_taken_or_named_whatever_its_extension(tmp_path, caplog):
    (folder := tmp_path / "mixed").mkdir()
    for name, kind in (("a.wav", "WAV"), ("b.sph", "NIST"), ("c", "FLAC"), ("d.wav.bak", "WAV")):
        soundfile.write(folder / name, band(pan(15, 75), 1).sum(0).T, RATE, format=kind)
    (folder / "code.ts").write_text("export const rate = 8000;")
    (folder / "weights.bin").write_bytes(np.random.default_rng(0).bytes(100_000))
    assert run("separate", str(folder), "-o", str(tmp_path / "out"), "method=hpss") == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a", "b", "c"]
    assert "passed over d.wav.bak" in caplog.text


@pytest.mark.parametrize("words", ["separate a.wav", "train a.wav", "demo", "experiment experiment=musdb"])
def test_a_dash_is_no_output(words, capsys):
    assert run(*words.split(), "-o", "-") == 2
    assert "standard output" in capsys.readouterr().err
