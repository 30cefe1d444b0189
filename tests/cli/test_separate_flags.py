"""The flags of `separate` that choose what is read and written, and hints for those of other tools."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml
from helpers import RATE, band, pan, run
from media import mux

from torchsep.io.reading import read_audio

IMAGES = band(pan(15, 45, 75), 2)
MIXTURE = IMAGES.sum(0)
DUET = ("--sources", "3", "method=duet")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("mix.wav")


def write(path, samples=MIXTURE):
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    soundfile.write(path, samples.T, RATE, "FLOAT")


def stems(folder="separated/mix"):
    return {path.stem: read_audio(path)[0] for path in sorted(Path(folder).glob("*.wav"))}


def test_the_command_says_which_track_it_took_and_takes_another_on_request(capsys):
    mux(Path("mix.mov"), "mov", "pcm_f32le", MIXTURE, -0.5 * MIXTURE, picture=(0, 2), rate=RATE)
    assert run("separate", "mix.mov", *DUET) == 0
    assert "took audio track 1 of 2; --track N takes another, and --join" in capsys.readouterr().out
    assert run("separate", "mix.mov", *DUET, "--track", "2", "--skip-finished") == 0
    np.testing.assert_allclose(sum(stems().values()), -0.5 * MIXTURE, atol=1e-6)
    for name, track in (("mix.mov", "3"), ("mix.mov", "0"), ("mix.wav", "2")):
        assert run("separate", name, "--track", track) == 1
        assert f"there is no track {track}" in capsys.readouterr().err


def test_a_dash_reads_a_pipe():
    content = mux(Path("a"), "mp4", "alac", MIXTURE, rate=RATE).read_bytes()  # its index is at its end
    command = [sys.executable, "-m", "torchsep", "separate", "-", *DUET]
    done = subprocess.run(command, input=content, capture_output=True, check=True)
    assert done.stdout.startswith(b"standard input: 3 sources")
    np.testing.assert_allclose(sum(stems("separated/stdin").values()), read_audio(Path("a"))[0], atol=1e-6)


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"hello", "is not audio")])
def test_errors_name_a_pipe_by_its_dash(content, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert run("separate", "-") == 1
    assert f"error: standard input {message}" in capsys.readouterr().err


def test_nested_folders_are_mirrored_or_named(caplog, capsys):
    for name in ("a", "disc 1/a", "disc 2/live/a"):
        write(f"in/{name}.wav")
    assert run("separate", "in", *DUET, "-o", "in/out") == 0
    assert "passed over 2 sound files in the folders inside it" in caplog.text
    for _ in range(2):  # the second time, its own stems lie among the inputs
        assert run("separate", "in", *DUET, "-o", "in/out", "--recursive", "--skip-finished") == 0
    folders = sorted(path.parent.as_posix() for path in Path("in").rglob("config.yaml"))
    assert folders == ["in/out/a", "in/out/disc 1/a", "in/out/disc 2/live/a"]
    assert run("separate", "in/disc 2") == 1
    assert "add --recursive" in capsys.readouterr().err


def test_only_writes_one_stem_and_the_rest(capsys):
    assert run("separate", "mix.wav", *DUET) == 0
    every = stems()
    assert run("separate", "mix.wav", *DUET, "--only", "source_2", "--report") == 0
    assert list(stems()) == ["rest", "source_2"]
    np.testing.assert_array_equal(stems()["source_2"], every["source_2"])
    np.testing.assert_allclose(sum(stems().values()), MIXTURE, atol=1e-6)
    assert run("separate", "mix.wav", *DUET, "--only", "vocals") == 2
    assert "unknown stem 'vocals'" in capsys.readouterr().err
    assert list(stems()) == ["rest", "source_2"]


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("method=centre --only vocals", "voice"),
        ("method=centre --only no_vocals", "music"),
        ("--only background", "background"),
    ],
)
def test_only_knows_demucs_names_and_picks_the_one_method_with_such_a_stem(words, name):
    assert run("separate", "mix.wav", *words.split()) == 0
    assert {*stems()} == {name, "rest"}


@pytest.mark.parametrize(
    ("words", "start", "stop"),
    [
        ("--start 0.5 --duration 1", 0.5, 1.5),
        ("--start 0:01", 1, 2),
        ("--duration 0,5", 0, 0.5),
        ("--start 1 --duration 9", 1, 2),
    ],
)
@pytest.mark.parametrize("suffix", ["wav", "ogg"])
def test_a_part_can_be_tried(words, start, stop, suffix):
    soundfile.write(name := f"part.{suffix}", 0.3 * MIXTURE.T, RATE)
    assert run("separate", name, *DUET, *words.split()) == 0
    wanted = read_audio(Path(name))[0][:, round(start * RATE) : round(stop * RATE)]
    np.testing.assert_allclose(sum(stems("separated/part").values()), wanted, atol=1e-6)
    saved = yaml.safe_load(Path("separated/part/config.yaml").read_text())["run"]
    assert (saved["start"], saved["duration"]) == (start, stop - start)


def test_labels_and_estimates_keep_the_files_time(capsys):
    Path("sung.txt").write_text("0\t0.2\tverse\n0.2\t1.2\tsolo\n1.2\t1.9\tchorus\n")
    assert run("separate", "mix.wav", "method=voice", "--labels", "sung.txt", "--start", "0.5", "--duration", "1") == 0
    assert Path("separated/mix/labels.txt").read_text() == "1.200000\t1.500000\tvoice\n"
    assert "read sung.txt as 2 sung spans of 0.9 s in all; not sung: 'solo'" in capsys.readouterr().out
    for name, image in zip("abc", IMAGES, strict=True):
        write(f"rough/{name}.wav", image)
    assert run("separate", "mix.wav", "--estimates", "rough", "--start", "1", "-o", "fine") == 0
    np.testing.assert_allclose(stems("fine/mix")["b"], IMAGES[1, :, RATE:], atol=0.01)


def test_a_start_past_the_end_is_named(capsys):
    assert run("separate", "mix.wav", "--start", "1:00") == 1
    assert "mix.wav ends before --start" in capsys.readouterr().err


def test_headers_name_the_stems_but_reach_no_other_folder(capsys):
    gains = np.array([np.cos(angles := np.radians([15, 45, 75])), np.sin(angles)])
    rows = [",".join(map(str, [number, *row])) for number, row in enumerate(gains, 1)]
    Path("gains.csv").write_text("\n".join(["channel,../../bass,Aux,aux", *rows]))
    assert run("separate", "mix.wav", "--mixing", "gains.csv", "method=duet") == 0
    assert list(stems()) == ["_.._bass", "_Aux", "_aux-2"]
    assert "read gains.csv as 3 sources (../../bass, Aux, aux) in 2 channels" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("separate a.wav --two-stems=vocals", "`--only voice`"),
        ("separate --two-stems vocals a.wav", "`--only voice`"),
        ("--two-stems vocals a.wav", "`torchsep separate FILE` with `--only voice`"),
        ("mix.wav", "`torchsep separate mix.wav`"),
        ("separate --mp3 a.wav", "`--format mp3`"),
        ("separate -d cpu a.wav", "`device=cpu`"),
        ("train a.wav -o a.safetensors -d cuda:1", "`device=cuda:1`"),
        ("separate a.wav --device=cpu", "`device=cpu`"),
        ("separate -n htdemucs a.wav", "`method=NAME`"),
        ("separate a.wav --method lgm-gsmm", "`method=lgm-gsmm`"),
        ("separate a.wav --block-seconds 5", "`block_seconds=5`"),
        ("separate a.wav --gsmm.states 4", "`gsmm.states=4`"),
        ("separate a.wav sources=3", "`--sources 3`"),
        ("separate a.wav n_sources=3", "`--sources 3`"),
        ("separate a.wav format=mp3", "`--format mp3`"),
        ("separate a.wav report=true", "`--report`"),
        ("separate a.wav model=a.safetensors", "`--model a.safetensors`"),
        ("separate a.wav --format wav", "did you mean 'float'?"),
        ("separate a.wav --format MP3", "did you mean 'mp3'?"),
        ("separate a.wav --skip_finished", "did you mean '--skip-finished'?"),
        ("separate a.wav --start soon", "is not a time"),
        ("separate a.wav --duration 0", "more than 0"),
    ],
)
def test_a_near_miss_gets_a_hint(words, hint, capsys):
    assert run(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert hint in line


def test_warnings_name_a_pipe_too(monkeypatch, caplog):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("mix.wav").read_bytes()[:-400])))
    assert run("separate", "-", *DUET) == 0
    assert caplog.messages[0].startswith("standard input")
