import unicodedata

import pytest

from prgf_tf import InputError
from prgf_tf.data.class_names import Classes
from prgf_tf.data.label_files import read_labels

NAMES, LABELS = ["001.png", "café au lait.jpg", "sub/2.png"], [2, 1, 9]


def read(tmp_path, content, names=NAMES):
    path = tmp_path / "labels.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labels(path, names, len(names), Classes(10))


def table(pattern, end="\n"):
    rows = zip(NAMES, LABELS, strict=True)
    return "".join(pattern.format(name, label, i) + end for i, (name, label) in enumerate(rows))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman", "cp850"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
def test_encodings_separators_and_line_ends(tmp_path, encoding, end, separator):
    assert read(tmp_path, table("{}" + separator + "{}", end).encode(encoding)) == LABELS


@pytest.mark.parametrize(
    "content",
    [
        "image,label\n" + table('"{}","{}"'),
        "sep=;\nMy labels;;\n\nBild;Klasse;\n" + table("{};{},0;") + ";;\n",
        ",file,score,Label\n" + table("{2},{0},0.5,{1}.0"),
        table("{1}\t{0}"),
        table(" C:\\data\\{} , {} ").replace("/", "\\"),
        table("{} {}") + "absent.png 4\n001.png 2\n",
        unicodedata.normalize("NFD", table("{},{}")),
        "001,bird\ncafé au lait,Automobile\n2,truck",
    ],
)
def test_layouts(tmp_path, content):
    assert read(tmp_path, content) == LABELS


def test_labels_of_an_array_may_be_a_bare_list(tmp_path):
    for content in ("label\n2\n1\n9\n", "0,2\n1,1\n2,9"):
        assert read(tmp_path, content, ["00000", "00001", "00002"]) == LABELS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("{},{}").replace(",1", ","), "line 2: the label of café au lait.jpg is missing"),
        (table("{} {}").replace("café", "cafe"), "label of café au lait.jpg is missing .line 2"),
        (table("{},{}") + "001.png,3", "line 4: .* conflicts with 2 on line 1"),
        (table("{},{}").replace(",9", ",10"), "line 3: label 10 is out of range.*start at 0"),
        (table("{},{}").replace(",1", ",1.5"), "line 2: label 1.5 is not a whole number"),
        (table("{},{}").replace(",1", ",lorry"), "line 2: 'lorry' is not a class"),
        (table("{},{},{}"), "columns 2, 3 could each be the label"),
        ("", "no line names one of the images"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"labels.csv.*{message}"):
        read(tmp_path, content)
