"""What Windows does differently, simulated: its names, its open files and its consoles."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import soundfile
from helpers import RATE, band, pan, run

from torchsep.io import names

DUET = ("separate", "mix.wav", "method=duet")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("mix.wav", band(pan(15, 45, 75)).sum(0).T, RATE, "FLOAT")


def test_libsndfile_never_gets_a_descriptor(monkeypatch):
    given, start = [], soundfile.SoundFile.__init__
    monkeypatch.setattr(
        soundfile.SoundFile,
        "__init__",
        lambda *arguments, **more: given.append(arguments[1]) or start(*arguments, **more),
    )
    assert run(*DUET, "--sources", "3", "--format", "flac") == 0
    assert {type(argument) for argument in given} <= {str, bytes} and given


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ('a<b>:"c|d?*', "a_b___c_d__"),
        ("Wait... ", "Wait"),
        ("nul", "_nul"),
        ("COM1.take", "_COM1.take"),
        ("console", "console"),
    ],
)
def test_names_are_those_that_windows_allows(name, allowed, monkeypatch):
    monkeypatch.setattr(names, "os", SimpleNamespace(name="posix"))
    assert (names.file_name(name), names.file_name(name, portable=True)) == (name, allowed)
    monkeypatch.setattr(names, "os", SimpleNamespace(name="nt"))
    assert names.file_name(name) == allowed


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("held", ["source_2.wav", "source_3.wav", "config.yaml"])
def test_a_file_that_is_open_leaves_the_folder_as_it_was(held, links, monkeypatch, capsys):
    def contents():
        return {path: path.read_bytes() for path in Path("separated/mix").iterdir()}

    def refusing(act):
        def checked(path, *others, **options):
            if held in {Path(file).name for file in (path, *others)}:
                raise PermissionError(13, "Access is denied")
            return act(path, *others, **options)

        return checked

    def no_link(*_):
        raise OSError("not supported")

    assert run(*DUET, "--sources", "3") == 0
    before = contents()
    with monkeypatch.context() as patch:
        for act in ("replace", "rename", "unlink"):
            patch.setattr(Path, act, refusing(getattr(Path, act)))
        patch.setattr(os, "link", os.link if links else no_link)
        assert run(*DUET, "--sources", "2") == 1
    assert f"{held}: Access is denied; close it" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("encoding", ["cp437", "ascii"])
def test_names_print_on_a_console_that_is_not_utf_8(encoding):
    Path("mix.wav").rename("录音.wav")
    script = """from torchsep.cli.main import main, make_parser
for parser in make_parser().commands.values():
    parser.print_help()
for words in ("separate 录音.wav method=hpss --report progress=true", "methods --all", "methods room", "info",
              "evaluate --reference 录音.wav --estimate 录音.wav"):
    assert not main(words.split())
"""
    # Text that is read or written in the locale's encoding would differ there too.
    flags = ["-X", "warn_default_encoding", "-W", "always::EncodingWarning"]
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run([sys.executable, *flags, "-c", script], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert rb"\u5f55\u97f3.wav: 2 sources" in done.stdout
    assert not [line for line in done.stderr.splitlines() if b"EncodingWarning" in line and b"-packages" not in line]
