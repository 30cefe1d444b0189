"""turns.rttm, `--labels` with talkers, `--mono` and the report's timeline."""

import numpy as np
import pytest
import soundfile
from helpers import RATE, meeting, produced, run, sdr

from torchsep.io.labels.files import LabelFile
from torchsep.io.labels.nist import format_rttm
from torchsep.io.labels.tables import format_labels
from torchsep.metrics import diarisation_error

IMAGES, MIXTURE, SPANS = meeting((7, 6))
TRUTH = dict(zip(["ann", "bo"], SPANS, strict=True))


@pytest.fixture
def separate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("our talk.wav", MIXTURE.T, RATE, "FLOAT")
    return lambda *words: run("separate", "our talk.wav", *words)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "separated/our talk"


def test_the_bare_command_writes_turns_that_can_be_corrected_and_given_back(separate, folder, capsys):
    assert separate() == 0
    assert "who spoke when" in capsys.readouterr().out
    text = (folder / "turns.rttm").read_text()
    assert all(len(line.split()) == 10 for line in text.splitlines())
    assert diarisation_error(LabelFile.read(folder / "turns.rttm", "our talk").speakers, TRUTH).rate < 0.1

    (folder / "turns.rttm").write_text(edited := text.replace("source_1", "Zoë"), "utf-8")
    assert separate() == 1
    assert "turns.rttm was edited" in capsys.readouterr().err
    assert separate("--labels", str(folder / "turns.rttm")) == 0
    assert {path.name for path in folder.glob("*.wav")} == {"Zoë.wav", "source_2.wav"}
    assert (folder / "turns.rttm").read_text("utf-8") == edited


def test_another_method_takes_unedited_turns_away_with_their_stems(separate, folder):
    assert separate() == separate("method=ild-ipd", "--sources", "2") == 0
    assert not (folder / "turns.rttm").exists()


@pytest.mark.parametrize("text", [format_rttm("other", TRUTH), format_labels(TRUTH)], ids=["rttm", "audacity"])
def test_labels_of_talkers_name_the_stems(text, separate, folder, tmp_path):
    (tmp_path / "who.txt").write_text(text)
    assert separate("--labels", "who.txt") == 0
    stems = np.stack([soundfile.read(folder / f"{name}.wav")[0].T for name in TRUTH])
    assert sdr(IMAGES, stems).min() > 10


def test_singers_names_on_a_song_are_still_sung_spans(separate, folder, tmp_path):
    soundfile.write("our talk.wav", produced(0).sum(0).T, RATE, "FLOAT")
    (tmp_path / "who.txt").write_text(format_labels({"ann": [(0, 3)], "bo": [(4, 8)]}))
    assert separate("--labels", "who.txt") == 0
    assert {path.name for path in folder.glob("*.wav")} == {"voice.wav", "music.wav"}


def test_turns_of_joined_recorders_are_in_the_first_ones_time(separate, folder, tmp_path):
    soundfile.write("our talk.wav", MIXTURE[0], RATE, "FLOAT")
    soundfile.write("late.wav", MIXTURE[1, RATE:], RATE, "FLOAT")
    assert separate("late.wav", "--join", "method=meeting") == 0
    truth = {name: [(max(a, 1), b) for a, b in spans if b > 1] for name, spans in TRUTH.items()}
    assert diarisation_error(LabelFile.read(folder / "turns.rttm", "").speakers, truth).rate < 0.1
    (tmp_path / "who.rttm").write_text(format_rttm("talk", TRUTH))
    assert separate("late.wav", "--join", "--labels", "who.rttm", "--mono") == 0
    assert diarisation_error(LabelFile.read(folder / "turns.rttm", "").speakers, truth, 0).rate < 0.01


def test_mono_tracks_and_a_timeline_whose_names_stay_text(separate, folder, tmp_path):
    (tmp_path / "who.rttm").write_text(format_rttm("talk", {"<i>&": SPANS[0], "bo": SPANS[1]}))
    assert separate("--labels", "who.rttm", "--mono", "--report") == 0
    assert [soundfile.info(path).channels for path in folder.glob("*.wav")] == [1, 1]
    timeline = (
        (folder / "report.html").read_text("utf-8").partition('<section class="timeline"')[2].partition("</section>")[0]
    )
    assert timeline.count("<b ") == sum(map(len, SPANS))
    assert "<i>" not in timeline
    assert f"left:{100 * SPANS[1][0][0] * RATE / MIXTURE.shape[-1]:.3f}%" in timeline
