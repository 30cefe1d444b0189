import numpy as np
import pytest

from torchsep import InputError
from torchsep.io.mixing import parse_mixing, read_mixing

MATRIX = [[1, 0.5, -0.25], [0, 0.75, 1]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", "[[1, 0.5, -0.25], [0, 0.75, 1]]"),
        ("a.JSON", '{"note": "café", "matrix": [[1, 0.5, -0.25], [0, 0.75, 1]]}'),
        ("a.csv", "1,0.5,-0.25\n0,0.75,1"),
        ("a.csv", "1, 0.5, -0.25\r\n\r\n0, .75, 1e0\r\n"),
        ("a.csv", "1;0,5;-0,25\r0;0,75;1\r"),
        ("a.csv", '1,"0,5","-0,25"\n0,"0,75",1\n'),
        ("a.csv", "sep=;\nCafé mix, take 2;;\nbass;voice;drums\n1;0,5;-0,25;\n0;0,75;1;\n;;\n"),
        ("a.csv", "channel,source 1,source 2,source 3\nleft,1,0.5,-0.25\nright,0,0.75,1\n"),
        ("a.csv", ",0,1,2\n0,1,0.5,-0.25\n1,0,0.75,1\n"),
        ("a.csv", "1,left,0.5,-0.25,checked\n0,right,0.75,1\n"),
        ("a.txt", "# gains\n 1.0   0.5  -0.25\n 0     0.75  1\n"),
        ("a.tsv", "1\t0,5\t-0,25\n0\t0,75\t1\n"),
    ],
)
def test_a_mixing_table_is_read_as_people_save_it(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_mixing(tmp_path / name).tolist() == MATRIX


def test_a_mixing_file_may_hold_complex_responses(tmp_path):
    responses = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
    np.save(tmp_path / "a.npy", responses)
    np.testing.assert_array_equal(read_mixing(tmp_path / "a.npy"), responses)


def test_a_mixing_file_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    with pytest.raises(InputError, match="NumPy array"):
        read_mixing(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "", "no matrix"),
        ("a.csv", "1,2,3\n4,5", "line 2: '' is not a number"),
        ("a.csv", ",2,3\n4,5,6", "line 1: '' is not a number"),
        ("a.csv", "#DIV/0!,2,3\n4,5,6", "line 1: '#DIV/0!' is not a number"),
        ("a.csv", "1,2,3\n4,x,6", "line 2: 'x' is not a number"),
        ("a.csv", "1,,3\n4,5,6", "line 1: '' is not a number"),
        ("a.csv", "source,left,right\nbass,NaN,0.1\nhat,0.2,0.9\nflute,1,1", "line 2: 'NaN' is not a number"),
        ("a.csv", "source,left,right\nbass,loud,0.1\nhat,0.2,0.9\nflute,1,1", "line 2: 'loud' is not a number"),
        ("a.csv", "bass,n/a,0.1\nhat,0.2,0.9\nflute,1,1", "line 1: 'n/a' is not a number"),
        ("a.csv", "bass,,0.1\nhat,0.2,0.9\nflute,1,1", "line 1: '' is not a number"),
        ("a.csv", "bass (dB),hat (dB)\n0,-6\n-6,0", "line 1: the gains are in dB"),
        ("a.csv", "bass,hat\ndB,dB\n0,-6\n-6,0", "line 2: the gains are in dB"),
        ("a.csv", "1,3.5,2\n2,0.5,1", "ambiguous: its first column"),
        ("a.csv", "left,right\n0.9,0.1\n0.4,0.8", "ambiguous: 'left' and 'right'"),
        ("a.json", "[[1, 2], [3]]", "one length"),
        ("a.json", "[[1, 2], [3, NaN]]", "NaN"),
        ("a.json", '{"gains": []}', '"matrix"'),
        ("a.json", "[[1, 2]", "not valid JSON"),
        ("a.npy", "1,2", "NumPy array"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_mixing(tmp_path / name)


NAMES = ["bass", "hat", "flûte"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("channel,bass,hat,flûte\n1,1,0.5,-0.25\n2,0,0.75,1", NAMES),
        ("Mic no.;bass;hat;flûte\n0;1;0,5;-0,25\n1;0;0,75;1", NAMES),
        ("Kanal,bass,hat,flûte\n1,1,0.5,-0.25\n2,0,0.75,1", NAMES),
        (",bass,hat,flûte\n0,1,0.5,-0.25\n1,0,0.75,1", NAMES),
        ("bass,hat,flûte\n1,1,0.5,-0.25\n2,0,0.75,1", NAMES),
        ("bass,hat,flûte,ch\n0,0.75,1,2\n1,0.5,-0.25,1", NAMES),
        (",bass,hat,flûte\nR,0,0.75,1\nL,1,0.5,-0.25", NAMES),
        ("My mix\nbass,hat,flûte,note\n1,0.5,-0.25,good\n0,0.75,1", NAMES),
        ("channel,1,2\nbass,1,0\nhat,0.5,0.75\nflûte,-0.25,1", NAMES),
        ("source,right,left\nbass,0,1\nhat,0.75,0.5\nflûte,1,-0.25", NAMES),
        ("channel,bass,hat,flûte\n1.0,1,0.5,-0.25\n2.0,0,0.75,1", NAMES),
        ("channel,bass,hat,flûte\n-,-,-,-\n1,1,0.5,-0.25\n2,0,0.75,1", NAMES),
        ("bass,hat,flûte\n(gain),(gain),(gain)\n1,0.5,-0.25\n0,0.75,1", NAMES),
        ("source,left,right\nbass,1,0\nhat,0.5,0.75\nflûte,-0.25,1\nTotal,1.25,1.75", NAMES),
        ("bass,hat,flûte,Total\n1,0.5,-0.25,1.25\n0,0.75,1,1.75", NAMES),
        ('bass,"hi\nhat","alto\nflûte"\n1,0.5,-0.25\n0,0.75,1', ["bass", "hi hat", "alto flûte"]),
        ('12" mix\n"bass",hat,flûte\n1,0.5,-0.25\n0,0.75,1', NAMES),
        ("bass,808,flûte\n1,0.5,-0.25\n0,0.75,1", ["bass", "808", "flûte"]),
        ("1,1,0.5,-0.25\n2,0,0.75,1", None),
        ("1,2,3\n1,0.5,-0.25\n0,0.75,1", None),
        ("1,2\n1,0\n0.5,0.75\n-0.25,1", None),
        ("L,R\n1,0\n0.5,0.75\n-0.25,1", None),
        ("channel,1,2,3\n1,1,0.5,-0.25\n2,0,0.75,1", None),
        ("source,1,2,3\nleft,1,0.5,-0.25\nright,0,0.75,1", None),
        ("source,ch1,ch2\n1,1,0\n2,0.5,0.75\n3,-0.25,1", None),
        ("source 1,source 2,source 3\n1,0.5,-0.25\n0,0.75,1", None),
    ],
)
def test_numbering_is_no_source_and_headers_name_the_stems(tmp_path, text, names, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    mixing = parse_mixing(tmp_path / "a.csv").for_channels(2)
    assert (mixing.matrix.tolist(), mixing.names) == (MATRIX, names)


@pytest.mark.parametrize("text", ["0,0.7,1\n1,0.7,0", "1,2\n2,1", "left,1,2\nright,0.5,0.3", "bass,hat\n0,0.5\n1,0.2"])
def test_gains_that_happen_to_count_stay_gains(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    rows = [[float(cell) for cell in line.split(",") if cell[0].isdigit()] for line in text.split("\n")]
    assert parse_mixing(tmp_path / "a.csv").for_channels(2).matrix.tolist() == rows[-2:]


def test_a_name_cannot_drive_the_terminal(tmp_path):
    (tmp_path / "a.csv").write_text("bass,\x1b[2Jhat\n1,0.5\n0.2,0.75")
    reading = parse_mixing(tmp_path / "a.csv").reading
    assert reading.isprintable() and "hat" in reading
