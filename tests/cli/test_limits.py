"""Files and jobs that are too large, and a machine that is too small."""

import errno
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import pytest
import soundfile
from helpers import RATE, band, pan, run

import torchsep
from torchsep.cli import separate, train

SMALL = ["model.iterations=1", "model.states=2"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        soundfile.write(f"{name}.wav", band(pan(15, 75), 1).sum(0).T, RATE, "FLOAT")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--labels big.txt", "larger than 16 MB"),
        ("--mixing big.txt", "larger than 16 MB"),
        ("method=big.yaml", "larger than 16 MB"),
        ("--model big.safetensors --model big.safetensors", "larger than 2 GB"),
    ],
)
def test_a_file_beyond_its_limit_is_refused_unread(words, cause, capsys):
    torchsep.train("a.wav", "gmm", overrides=SMALL).save("big.safetensors")
    for name in ("big.txt", "big.yaml", "big.safetensors"):
        Path(name).touch()
        os.truncate(name, 3 << 30)
    tracemalloc.start()
    try:
        assert run("separate", "a.wav", *words.split()) != 0
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()
    assert cause in capsys.readouterr().err


def test_an_experiment_of_too_many_mixtures_is_refused(capsys):
    assert run("experiment", "experiment=arberet-table2", "mixtures=1000000000") == 2
    assert "from 1 to 100000" in capsys.readouterr().err


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 4096 bytes"),
        RuntimeError("MKL FFT error: Intel oneMKL DFTI ERROR: Not enough memory to allocate"),
        RuntimeError("could not create a primitive"),
        ImportError("libavcodec.so.62: failed to map segment from shared object"),
        OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)),
    ],
    ids=["Python", "torch", "MKL", "oneDNN", "the loader", "the system"],
)
def test_running_out_of_memory_is_one_line_and_the_next_file_is_taken(error, monkeypatch, capsys):
    def first_fails(*arguments):
        monkeypatch.setattr(separate.pipeline, "run", works)
        raise error

    works = separate.pipeline.run
    monkeypatch.setattr(separate.pipeline, "run", first_fails)
    monkeypatch.setattr(train, "train", Mock(side_effect=error))
    assert run("separate", "a.wav", "b.wav", "method=hpss") == run("train", "a.wav", "-o", "a.safetensors") == 1
    assert ["not enough memory" in line for line in capsys.readouterr().err.splitlines()].count(True) == 2
    assert [path.parent.name for path in Path("separated").glob("*/config.yaml")] == ["b"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this cap")
def test_training_under_a_real_cap_on_memory_ends_in_one_line():
    script = """
import resource, sys, torchsep.cli.train
from torchsep.cli.main import main
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + (60 << 20),) * 2)
sys.exit(main())
"""
    soundfile.write("long.wav", band(pan(15, 75), 1).sum(0).T.repeat(600, 0), RATE)
    command = [sys.executable, "-c", script, "train", "long.wav", "-o", "a.safetensors", "device=cpu"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "not enough memory" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_model_whose_name_is_not_utf_8_is_read_back():
    for name in ("caf\udce9", "b"):
        assert run("train", "a.wav", "-o", f"{name}.safetensors", *SMALL) == 0
    assert run("separate", "a.wav", "--model", "caf\udce9.safetensors", "--model", "b.safetensors") == 0
    assert Path("separated/a/caf\udce9.wav").exists()
