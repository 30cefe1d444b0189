import pytest
from pyannote.database.util import load_rttm

from torchsep import InputError
from torchsep.io.labels.files import LabelFile
from torchsep.io.labels.nist import format_rttm

TURNS = {"ann": [(1.5, 3.0), (7.0, 7.25)], "bo": [(4.2, 6.0)]}
TEXT = format_rttm("talk", TURNS)


def read(tmp_path, content, recording="talk"):
    (path := tmp_path / "turns.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return LabelFile.read(path, recording).speakers


def test_pyannote_reads_what_we_write(tmp_path):
    (tmp_path / "a.rttm").write_text(format_rttm("our talk", {"Ann\nLee": [(1.5, 3)], "bo": [(0, 2)]}))
    tracks = load_rttm(tmp_path / "a.rttm")["our_talk"].itertracks(yield_label=True)
    assert [(span.start, span.end, name) for span, _, name in tracks] == [(0, 2, "bo"), (1.5, 3, "Ann_Lee")]


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(" ", "\t").replace(".", ",").encode("utf-8-sig"),
        TEXT.replace(" <NA>\n", "\n"),
        TEXT.replace(" <NA> <NA>\n", " 0.93 <NA>\n"),
        TEXT.replace("talk", "my long talk 2"),
        f";; a note\nSPKR-INFO talk 1 <NA> <NA> <NA> unknown ann <NA> <NA>\n\n{TEXT}",
        TEXT + "SPEAKER talk 1 9 0 <NA> <NA> cy <NA> <NA>\nSPEAKER other 1 0 1 <NA> <NA> di <NA> <NA>",
    ],
)
def test_rttm_is_read_as_diarisers_and_editors_save_it(content, tmp_path):
    assert read(tmp_path, content) == TURNS


@pytest.mark.parametrize("name", ["Ann Lee", "7", "Zoë"])
def test_a_name_may_be_several_words_or_a_number(name, tmp_path):
    assert list(read(tmp_path, TEXT.replace("ann", name))) == [name, "bo"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("SPEAKER talk 1 8 -1 <NA> <NA> bo", "line 4: '8' and '-1'"),
        ("SPEAKER talk 1 x 1 <NA> <NA> bo", "line 4: 'x' and '1'"),
        ("SPEAKER talk 1 1e999 1 <NA> <NA> bo", "line 4"),
        ("SPEAKER talk 1 8 1 <NA> <NA> <NA> <NA>", "line 4: this turn has no name"),
        ("SPEAKER talk 1 8", "line 4 is no turn"),
        ("SPEAKER other 1 8 1 <NA> <NA> bo", "2 recordings, and none is named third"),
    ],
)
def test_a_faulty_rttm_is_refused_with_its_cause(line, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TEXT + line, "third")
