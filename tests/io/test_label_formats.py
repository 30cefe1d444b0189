"""Subtitles, TextGrids, CTM and STM."""

import pytest
from media import LABEL_FILES

from torchsep import InputError
from torchsep.io import text
from torchsep.io.labels.files import LabelFile

TURNS = {"ann": [(1.5, 3.0)], "bo": [(4.2, 6.0)]}
SPANS = [(1.5, 3.0), (4.2, 6.0)]


@pytest.fixture
def read(tmp_path):
    def read(content, name="labels.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return LabelFile.read(tmp_path / name, "talk")

    return read


def srt(*texts):
    return "".join(f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n},500\n{words}\n\n" for n, words in enumerate(texts))


def textgrid(**tiers):
    def listed(labels):
        return f"0 9 {len(labels)} " + " ".join(f'{n} {n + 1} "{label}"' for n, label in enumerate(labels))

    body = "\n".join(f'"IntervalTier" "{name}" {listed(labels)}' for name, labels in tiers.items())
    return f'File type = "ooTextFile short"\n"TextGrid"\n0\n9\n<exists>\n{len(tiers)}\n{body}\n'


@pytest.mark.parametrize("kind", LABEL_FILES)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\r\n")]
)
def test_each_format_is_told_by_its_content_and_gives_its_speakers(kind, encoding, end, read):
    file = read(LABEL_FILES[kind].replace("bo", "zoë").replace("\n", end).encode(encoding))
    assert file.by_name() == {"ann": TURNS["ann"], "zoë": TURNS["bo"]}
    assert file.sung().spans == SPANS


@pytest.mark.parametrize(
    ("texts", "starts"),
    [
        (["[SPEAKER_00]: Hi", "[SPEAKER_01]: Hello"], {"SPEAKER_00": [0], "SPEAKER_01": [1]}),
        (["[Ann Lee] Hi", "(Bo) Hello"], {"Ann Lee": [0], "Bo": [1]}),
        ([">> ANN: Hi", "and at 10:30", "[door slams]", "Speaker 2: See this: no"], {"ANN": [0, 1], "Speaker 2": [3]}),
        (["- Ann: Hi\n- Bo: Hi", "{\\an8}<b>Ann:</b> 42"], {"Ann": [0, 1], "Bo": [0]}),
        (["ann", "bo", "ann"], {"ann": [0, 2], "bo": [1]}),
    ],
)
def test_subtitles_name_their_speakers_in_the_usual_ways(texts, starts, read):
    assert {name: [start for start, _ in spans] for name, spans in read(srt(*texts)).by_name().items()} == starts


def test_lyrics_are_sung_and_name_nobody(read):
    file = read(srt("[Guitar solo]", "I walked the long way home", "Listen: the rain", "♪ ♪", "(ooh)", "and so on"))
    assert [start for start, _ in file.sung().spans] == [1, 2, 4, 5]
    with pytest.raises(InputError, match="does not say who speaks"):
        file.by_name()


@pytest.mark.parametrize(
    "content",
    [
        "00:00:01.500-->00:00:03.000 X1:1 X2:2\n7\n2\n00:00:04:200 --> 00:00:06:000\n\nlate words",
        "[00:01.500 --> 00:03.000]  One\n[00:03.000 --> 00:04.200]  [Music]\n[00:04.200 --> 00:06.000]  Two",
        "1.5 --> 3 verse\n3 --> 4.2 solo\n4.2 --> 6 chorus",
        "talk 1 1.5 1.5 one\ntalk 1 * * <ALT_BEGIN>\ntalk 1 4.2 1.8 two 0.5\nother 1 0.1 9.0 three",
        '"Praat chronological TextGrid text file"\n0 6 1\n"IntervalTier" "x" 0 6\n! x:\n1 1.5 3 "a"\n1 4.2 6 "b"',
    ],
)
def test_looser_forms_are_read_too(content, read):
    assert read(content).sung().spans == SPANS


def test_the_channels_of_a_call_are_its_speakers(read):
    assert read("talk A 1.5 1.5 one\ntalk B 4.2 1.8 two").by_name() == {"A": SPANS[:1], "B": SPANS[1:]}


def test_tiers_hold_names_words_or_instruments(read):
    named = read(textgrid(words=["a", "b", "c"], speaker=["ann", "", "bo"]))
    assert named.speakers == {"ann": [(0, 1)], "bo": [(2, 3)]}
    aligned = read(textgrid(words=["", "hello"], phones=["sil", "h"]))
    assert (aligned.speakers, aligned.sung().spans) == ({}, [(1, 2)])
    assert read(textgrid(guitar=["x", "x"], vocals=["", "", "la"])).sung().spans == [(2, 3)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.srt", "1\n00:00:03,000 --> 00:00:01,500\nx", "line 2: a span cannot run from 3 s to 1.5 s"),
        ("a.srt", "1\n00:00:01,500 --> soon\nx", "line 2: 'soon' is not a time"),
        ("a.srt", "some words", "holds no subtitles"),
        ("a.srt", "1\n00:00:01:12 --> 00:00:03:00\nx", "line 2: 00:00:01:12 is a timecode with frames"),
        ("a.txt", "00:00:01:12\t00:00:03:00\tverse", "line 1: 00:00:01:12 is a timecode with frames"),
        ("a.csv", "in,out\n00:00:01;12,00:00:03;00", "line 2: 00:00:01;12 is a timecode with frames"),
        ("a.csv", "00;00;01;12 00;00;03;00", "timecode with frames"),
        ("a.csv", "start_frame,end_frame\n36,72", "counts 'start_frame' at a rate"),
        ("a.uem", "talk 1 1.5 3.0\ntalk 1 4.2 6.0", "column 2 is the same in every row"),
        ("a.ctm", "talk 1 1.5 1.5 one\ntalk 1 4.2", "line 2 is no word"),
        ("a.ctm", "talk 1 1.5 -1 one", "line 1: '1.5' and '-1'"),
        ("a.TextGrid", LABEL_FILES["TextGrid"][:-12], "ends where a TextGrid has a number"),
        ("a.TextGrid", LABEL_FILES["TextGrid"] + '6 7 "more"', "more than its sizes say"),
        ("a.txt", 'File type = "ooTextFile"\nObject class = "PitchTier"', "holds Praat's PitchTier"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused_with_its_cause(name, content, message, read):
    with pytest.raises(InputError, match=message):
        read(content, name).sung()


def test_a_file_far_too_large_for_text_is_refused_unread(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        file.truncate(1 << 32)
    with pytest.raises(InputError, match=f"larger than {text.MOST_MB} MB"):
        LabelFile.read(tmp_path / "a.wav")
