"""What happens to a file, or to the process, while it is read."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import run
from media import RATE, mux, noise

from torchsep import InputError
from torchsep.io import libsndfile
from torchsep.io.reading import open_audio, read_audio
from torchsep.io.tags import read_tags
from torchsep.io.window import Window
from torchsep.pipeline.recording import in_file

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A job that a shell started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def on_call(monkeypatch, owner, name, number, act):
    """Returns the list of calls so far."""
    calls, original = [], getattr(owner, name)

    def counted(*arguments):
        calls.append(name)
        if len(calls) == number:
            act()
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("use", [read_audio, read_tags])
def test_ctrl_c_in_any_of_ffmpegs_callbacks_reaches_the_caller(use, monkeypatch):
    path = mux(Path("a.mka"), "matroska", "pcm_s16le", noise(2))
    with monkeypatch.context() as counting:
        calls = on_call(counting, Window, "read", 0, None)
        use(path)
    for number in range(1, len(calls) + 1):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            on_call(patch, Window, "read", number, lambda: signal.raise_signal(signal.SIGINT))
            use(path)
    assert calls
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_a_callback_of_libsndfile_reaches_the_caller(monkeypatch):
    soundfile.write("a.wav", noise(0.1).T, RATE)
    on_call(monkeypatch, libsndfile.Head, "seek", 2, lambda: signal.raise_signal(signal.SIGINT))
    with Path("a.wav").open("rb") as file, pytest.raises(KeyboardInterrupt):
        libsndfile.head_alone(file, range(44, 1000))


def test_a_disk_that_fails_near_the_end_is_not_taken_for_a_file_cut_short():
    class Failing:
        def seek(self, _):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    with open_audio(mux(Path("a.mka"), "matroska", "pcm_s16le", noise(20))) as sound:
        sound.skip(int(19.3 * RATE))
        sound.window.file = Failing()
        with pytest.raises(InputError, match=f"cannot read a.mka: {os.strerror(errno.EIO)}"):
            sound.read(RATE)


@pytest.mark.parametrize("change", [lambda x: x[:, :RATE], lambda x: x[::-1], lambda x: np.tile(x, 2)])
def test_an_input_that_changes_between_passes_is_noticed(change):
    soundfile.write("a.wav", (sound := noise(2.5)).T, RATE)
    recording, before = in_file(Path("a.wav")), Path("a.wav").stat()
    os.utime("a.wav")
    assert len(list(recording.read())) == 3
    soundfile.write("a.wav", change(sound).T, RATE)
    os.utime("a.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match=r"a\.wav changed while it was read"):
        list(recording.read())


def test_timestamps_that_span_a_day_are_refused_at_once():
    path = mux(Path("a.mka"), "matroska", "flac", [(3000 * n, noise(0.1, 1)) for n in range(26)])
    with pytest.raises(InputError, match="gaps of over 6 hours"), open_audio(path):
        pass


def test_control_characters_never_reach_the_terminal(capsys, caplog):
    name = "a\x1b]0;x\x07\n\u202e"
    soundfile.write(f"{name}.wav", noise(0.5).T, RATE)
    Path("labels.txt").write_text("0\t0.2\t\x1b[2Jintro\n")
    assert run("separate", f"{name}.wav", f"{name}.mp3", "method=hpss") == 1
    assert run("separate", f"{name}.wav", "method=hpss", "--labels", "labels.txt") != 0
    assert run("evaluate", "--reference", f"{name}.wav", "--estimate", f"{name}.wav") == 0
    assert run("separate", f"--{name}") == 2
    said = "".join(capsys.readouterr())
    assert r"a\x1b]0;x\x07\n\u202e.wav" in said
    assert not {*"\x1b\x07\u202e"} & {*said}
