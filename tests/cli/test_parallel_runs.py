"""Runs that share an output folder."""

import errno
import multiprocessing
import os
import random
import stat
import time
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import soundfile
from helpers import RATE, band, pan, run

from torchsep.cli import folders
from torchsep.cli.stems import Manifest
from torchsep.io import claims
from torchsep.io.claims import ClaimedError, OutputClaim

fcntl = pytest.importorskip("fcntl", reason="these tests lock and fork as POSIX does")
FORK = multiprocessing.get_context("fork")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [Path(name, "mixture.wav") for name in "abcd"]
    for index, path in enumerate(paths):
        path.parent.mkdir()
        soundfile.write(path, band(pan(15 + 10 * index, 75), 0.5).sum(0).T, RATE, "FLOAT")
    return paths


def together(*tasks):
    """The exit status of each, in a process of its own."""
    start = FORK.Barrier(len(tasks))

    def work(task):
        start.wait()
        os._exit(task() or 0)

    processes = [FORK.Process(target=work, args=(task,), daemon=True) for task in tasks]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
    return [process.exitcode for process in processes]


def separating(path):
    return lambda: run("separate", str(path), "method=hpss")


def without_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("locks", [True, False])
def test_a_claim_has_one_holder_at_a_time_and_all_get_their_turn(locks, monkeypatch):
    monkeypatch.setattr(claims, "MOST_PAUSE_SECONDS", 0.003)
    if not locks:
        without_locks(monkeypatch)
    Path("count").write_text("0")

    def add_ten():
        left = 10
        while left:
            with suppress(ClaimedError), OutputClaim(Path("count")):
                count = int(Path("count").read_text())
                time.sleep(random.Random(count).uniform(0, 0.002))
                Path("count").write_text(str(count + 1))
                left -= 1

    assert together(*[add_ten] * 5) == [0] * 5
    assert Path("count").read_text() == "50"
    assert not list(Path().glob(".*"))


def test_runs_started_together_keep_the_stems_of_every_input(inputs):
    statuses = together(*map(separating, [*inputs, inputs[0]]))
    assert statuses[1:4] == [0] * 3
    assert sorted(statuses[::4]) in ([0, 0], [0, 1])
    written = {Manifest.of(folder).input: folder for folder in Path("separated").iterdir()}
    assert len(written) == len(list(Path("separated").iterdir())) == len(inputs)
    for path in inputs:
        stems = [soundfile.read(stem)[0] for stem in written[folders.address(path)].glob("*.wav")]
        np.testing.assert_allclose(sum(stems), soundfile.read(path)[0], atol=1e-5)


def test_a_second_run_on_one_output_is_refused_and_touches_nothing(inputs, capsys):
    (draft := Path("separated/mixture/.partial-0/0.part")).parent.mkdir(parents=True)
    draft.touch()
    with OutputClaim(Path("separated/mixture"), folders.address(inputs[0])), OutputClaim(Path("a.safetensors")):
        assert separating(inputs[0])() == run("train", "a", "-o", "a.safetensors") == 1
    assert capsys.readouterr().err.count("another run is writing") == 2
    assert draft.exists()


def test_the_claim_and_the_drafts_of_a_run_that_died_are_recovered(inputs, monkeypatch):
    def die_while_writing():
        monkeypatch.setattr("torchsep.io.writing.os.fsync", lambda _: os._exit(9))
        separating(inputs[0])()

    assert together(die_while_writing) == [9]
    assert len(list(Path("separated").glob("**/.*"))) == 2
    assert separating(inputs[0])() == 0
    assert {path.name for path in Path("separated").glob("**/*")} == {
        "mixture",
        "harmonic.wav",
        "percussive.wav",
        "config.yaml",
    }


def test_a_run_on_another_machine_counts_as_dead_only_once_its_ticket_is_stale(monkeypatch):
    with monkeypatch.context() as elsewhere:
        without_locks(elsewhere)
        elsewhere.setattr(claims.socket, "gethostname", lambda: "elsewhere")
        theirs = OutputClaim(Path("out"))
    with theirs:
        with pytest.raises(ClaimedError):
            OutputClaim(Path("out"))
        os.utime(*Path().glob(".*.claim/*"), (0, 0))
        with OutputClaim(Path("out")), pytest.raises(ValueError, match="took over"):
            theirs.check()


def test_folders_are_chosen_in_linear_time(monkeypatch):
    tried, numbered = [], folders._numbered
    monkeypatch.setattr(folders, "_numbered", lambda first: (tried.append(x) or x for x in numbered(first)))
    paths = [Path(str(number), "mixture.wav") for number in range(2000)]
    assert len({*folders.Folders(paths, [Path("out")] * len(paths)).planned.values()}) == len(paths)
    assert len(tried) < 2 * len(paths)


def test_an_input_on_a_network_share_keeps_its_host():
    shared = PureWindowsPath(r"\\nas\audio\two words.wav")
    assert PureWindowsPath(folders.path_at("file://nas/audio/two%20words.wav")) == shared


def test_drafts_are_made_with_the_permissions_of_any_new_file(inputs, monkeypatch):
    modes, replace = set(), Path.replace
    monkeypatch.setattr(Path, "replace", lambda draft, to: (modes.add(draft.parent.stat().st_mode), replace(draft, to)))
    assert separating(inputs[0])() == 0
    assert {stat.S_IMODE(mode) for mode in modes} == {stat.S_IMODE(Path("a").stat().st_mode)}
