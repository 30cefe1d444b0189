import numpy as np
import pytest

from torchsep import InputError
from torchsep.io.mixing import read_mixing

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
def test_reads_text_as_people_save_it(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_mixing(tmp_path / name).tolist() == MATRIX


def test_reads_complex_responses(tmp_path):
    responses = np.arange(24).reshape(2, 3, 4) * (1 + 2j)
    np.save(tmp_path / "a.npy", responses)
    np.testing.assert_array_equal(read_mixing(tmp_path / "a.npy"), responses)


def test_never_unpickles(tmp_path):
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
