import pytest

from torchsep import InputError
from torchsep.io.labels.files import LabelFile
from torchsep.io.labels.sung import parse_labels
from torchsep.io.labels.tables import format_labels

SPANS = [(1.5, 3.0), (65.25, 70.0)]


@pytest.mark.parametrize(
    "text",
    [
        format_labels({"voice": SPANS}),
        "1,500000\t3,000000\tverse 1\r\n\\\t100.0\t900.0\r\n9\t9\ta point\r\n65,25\t70\t\r\n",
        "1.5\t3\t1\n65.25\t70\t2\n",
        "start,end\n1.5,3\n\n65.25,70\n",
        'My song\n"Start (s)";"End (s)";\n1,5;3;\n65,25;70;\nTotal;6,25\n',
        "0:01.5,0:03\n1:05.25,0:01:10\n",
        "0:01,5;0:03\n1:05,25;1:10\n",
        "0:01.5 - 0:03\n1:05.25 - 1:10 chorus\n",
        "0:01.5-0:03\n1:05.25-1:10\n",
        "part,to,from\nverse,3,1.5\nchorus,70,65.25\n",
        "#,Name,Start,End,Length\nR1,verse,0:01.500,0:03.000,0:01.500\nR2,,1:05.250,1:10.000,0:04.750\n",
        "onset,duration\n1.5,1.5\n65.25,4.75\n",
        "start_ms,end_ms\n1500,3000\n65250,70000\n",
        ",start,end\n0,1.5,3\n1,65.25,70\n",
        "1,1.5,3\n2,65.25,70\n",
        "0 1.5 nosing\n1.5 3 sing\n3 65.25 nosing\n65.25 70 sing\n",
        "verse,1.5 s,3 s\nchorus,65.25s,70s\n",
        "start,end,vocal\n0,1.5,0\n1.5,3,1\n3,65.25,0.0\n65.25,70,1.0\n",
        "Singing?;from;to\nNo;0;1,5\nYes;1,5;3\nYES;65,25;70\n",
        "start,end,section,has_vocals\n0,1.5,verse,FALSE\n1.5,3,intro,TRUE\n65.25,70,solo,TRUE\n",
        "start,end,instrumental\n0,1.5,yes\n1.5,3,no\n65.25,70,no\n",
        "start,end,voice,music\n0,1.5,,x\n1.5,3,x,x\n65.25,70,x,\n",
        "start,end,lead vocal,backing vocals\n0,1.5,0,0\n1.5,3,1,0\n65.25,70,0,1\n",
        "start,end,singer\n1.5,3,Anna\n65.25,70,Bea\n",
        "0,1.5,no\n1.5,3,yes\n65.25,70,yes\n",
        "0 1.5 0\n1.5 3 1\n3 65.25 0\n65.25 70 1\n",
        "0\t1.5\tIntro\n1.5\t3\tVerse 1\n3\t9\tGuitar solo\n9\t20\tInstrumental 2\n65.25\t70\tvocal outro\n",
        "0\t1.5\tchorus (no vocals)\n1.5\t3\tbreak my heart\n3\t9\tdrum break\n65.25\t70\tthe music plays\n",
        "0 1.5 guitar solo\n1.5 3 sung intro\n3 9 instrumental verse\n65.25 70 verse with piano\n",
        "start,end,part,note\n0,1.5,intro,this one is rather long\n1.5,3,verse,piano\n65.25,70,bridge,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spans_are_read_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "labels").write_bytes(text.encode(encoding))
    assert LabelFile.read(tmp_path / "labels").sung().spans == SPANS


@pytest.mark.parametrize("text", ["", "start,end\n", "0\t9\tinstrumental\n"])
def test_a_file_may_say_that_nothing_is_sung(text, tmp_path):
    (tmp_path / "labels").write_text(text)
    assert LabelFile.read(tmp_path / "labels").sung().spans == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("some lyrics\n", "holds no spans"),
        ("1,2\n5,4\n", "line 2: a span cannot run from 5 s to 4 s"),
        ("1,2\n5,x\n7,8\n", "line 2: 'x' is not a time"),
        ("1,2\n1:75,1:80\n7,8\n", "line 2: '1:75' is not a time"),
        ("1.5\n2.5\n", "line 1: '' is not a time"),
        ("start,end,vocal\n1,2,yes\n3,4,maybe\n", "line 3: 'maybe' under 'vocal' is neither"),
        ("start,end,vocal\n1,2,0.8\n3,4,0.1\n", "line 2: '0.8' under 'vocal' is neither"),
        ("start,end,checked\n1,2,yes\n3,4,no\n", "ambiguous: column 'checked'"),
        ("1.5,2,0\n3,4,1\n", "ambiguous: column 3"),
        ("1\t1\tverse\n5\t5\tchorus\n", "only points"),
    ],
)
def test_mistakes_in_a_label_file_name_their_line(text, message, tmp_path):
    (tmp_path / "labels").write_text(text)
    with pytest.raises(InputError, match=message):
        LabelFile.read(tmp_path / "labels").sung()


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("0\t9\tIntro\n9\t20\tverse\n20\t30\tsax solo\n", "1 sung span of 11 s in all; not sung: 'Intro', 'sax solo'"),
        ("start,end,Vocal\n0,9,n\n9,12,y\n", "1 sung span of 3 s in all; by its column 'Vocal'"),
        ("1,2\n3,5\n", "2 sung spans of 3 s in all; every span is taken as sung"),
    ],
)
def test_parsed_labels_say_how_they_were_read(text, reading, tmp_path):
    (tmp_path / "labels").write_text(text)
    assert parse_labels(tmp_path / "labels").reading == reading
