import unicodedata

import pytest

from prgf_tf import InputError
from prgf_tf.data.class_names import Classes
from prgf_tf.data.label_files import read_labels

NAMES, LABELS = ["001.png", "café au lait.jpg", "sub/2.png"], [2, 1, 9]


def read(tmp_path, content, names=NAMES, classes=None):
    path = tmp_path / "labels.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labels(path, names, len(names), classes or Classes(10)).values


def table(pattern, end="\n"):
    rows = zip(NAMES, LABELS, strict=True)
    return "".join(pattern.format(name, label, i) + end for i, (name, label) in enumerate(rows))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
def test_encodings_separators_and_line_ends(tmp_path, encoding, end, separator):
    assert read(tmp_path, table("{}" + separator + "{}", end).encode(encoding)) == LABELS


@pytest.mark.parametrize("encoding", ["mac_roman", "cp850"])
@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
def test_a_rare_code_page_is_read_too(tmp_path, encoding, separator):
    """One accented letter is too little to tell code pages apart, but the rest of the name fits."""
    assert read(tmp_path, table("{}" + separator + "{}").encode(encoding)) == LABELS


@pytest.mark.parametrize(
    ("listed", "names", "encoding"),
    [("мышка.jpg", ["кошка.jpg"], "cp1251"), ("Käse.jpg", ["Köse.jpg", "Küse.jpg"], "cp1252")],
)
def test_a_guessed_code_page_gives_no_image_anothers_label(tmp_path, listed, names, encoding):
    with pytest.raises(InputError, match="save it as UTF-8"):
        read(tmp_path, f"001.png,2\n{listed},1\n".encode(encoding), ["001.png", *names])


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


ABC, NUMBERED = ["a.png", "b.png", "c.png"], ["1.png", "2.png", "3.png"]
DIGITS, PETS = Classes(3, ["1", "2", "3"]), Classes(2, ["кошка", "собака"])


@pytest.mark.parametrize(
    ("content", "names", "classes", "expected"),
    [
        (",id,label\n0,1,5\n1,2,6\n2,3,7\n3,4,8", NUMBERED, None, [5, 6, 7]),
        ("Unnamed: 0,no,digit\n0,3,5\n1,2,6\n2,1,7\n3,9,8", NUMBERED, None, [7, 6, 5]),
        ("label,id\n1,3\n2,1\n3,2", NUMBERED, None, [2, 3, 1]),
        ("1 c.png 5\n2 b.png 6\n3 a.png 9", ABC, None, [9, 6, 5]),
        ("f,class_0,class_1,class_2\na,0,1,0\nb,1,0,0\nc,0,0,1", ABC, None, [1, 0, 2]),
        ("f, cat, dog, frog, Unlabeled\na,0,1,0,0\nb,1,0,0,0\nc,0,0,1,0", ABC, None, [5, 3, 6]),
        ("f;ill;well\na;FALSE;TRUE\nb;1,0;0,0\nc;;1", ABC, Classes(2), [1, 0, 1]),
        ("a,0,1,0\nb,1,0,0\nc,0,0,1", ABC, Classes(3), [1, 0, 2]),
        ("a 0\nb 1\nc 2", ABC, DIGITS, [0, 1, 2]),
        ("a 1\nb 2\nc 3", ABC, DIGITS, [0, 1, 2]),
        ("f,class_name\na,1\nb,2\nc,2", ABC, DIGITS, [0, 1, 1]),
        ("Id,TrueLabel,Target\na,2,5\nb,1,6\nc,10,7", ABC, Classes(10, first=1), [1, 0, 9]),
        ("f,label,class\na,3,cat\nb,5,dog\nc,3,cat", ABC, None, [3, 5, 3]),
        ("f,label,class\na,3,tulip\nb,5,rose\nc,3,tulip", ABC, None, [3, 5, 3]),
        ("a,собака\nb,кошка\nc,кошка".encode("cp1251"), ABC, PETS, [1, 0, 0]),
        ("a,собака\nb,кошка\nc,кошка".encode("cp866"), ABC, PETS, [1, 0, 0]),
        ("a.JPEG 1\nb.JPEG 0\nc.JPEG 2\nc.png 4", ABC, None, [1, 0, 4]),
        ("dog/a.png 5\ncat/a.png 3", ["cat/a.png"], None, [3]),
        ("Id,Boxes\na,n01443537 1 1 6 6 n01443537 0 0 2 2 ", ["a.png"], Classes(1000), [1]),
        ("a.JPEG\tn01443537\t0\t32\t44\t62", ["a.png"], Classes(1000), [1]),
        ("n01440764\nn01484850", ["ILSVRC2012_val_00000002.JPEG"], Classes(1000), [2]),
        ("a n01443537", ["a.png"], Classes(2, ["goldfish", "tench, Tinca tinca"]), [0]),
    ],
)
def test_the_forms_of_public_data_sets(tmp_path, content, names, classes, expected):
    assert read(tmp_path, content, names, classes) == expected


@pytest.mark.parametrize(
    ("content", "names", "classes", "message"),
    [
        ("a 1\nb 2\nc 2", ABC, DIGITS, "class 1, or the name of class 0"),
        ("f,label,class\na,3,cat\nb,4,dog\nc,3,cat", ABC, None, "line 3.*`label`.*`class`"),
        ("a 1\nb 2\nc 2\nz 10", ABC, None, "from 1 to 10.*--first_label=1"),
        ("a 1\nb 2\nc 3\nd 4\ne 5", ABC, Classes(4), "counts the lines"),
        ("f,cat,dog\na,0,1\nb,1,1\nc,1,0", ABC, None, "line 3: it marks 2"),
        ("f,rose,tulip\na,0,1\nb,1,0\nc,1,0", ABC, None, "2 one-hot columns"),
        ("f,c1,c2\na,1,0\nb,1,0\nc,1,0", ABC, Classes(2), "--first_label=1"),
        ("5\n6\n7", NUMBERED, None, "for arrays only"),
        ("490\n361", ["ILSVRC2012_val_00000002.JPEG"], Classes(1000), "another order"),
    ],
)
def test_no_label_is_guessed(tmp_path, content, names, classes, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, names, classes)


def test_a_column_of_tags_with_a_stray_cell_is_named(tmp_path):
    path, classes = tmp_path / "tags.csv", Classes(3, ["cat", "dog", "sofa"])
    path.write_text("image,cat,dog,sofa\na,1.0E+00,0,1\nb,0,,0\nc,1,1,0")
    assert read_labels(path, ["a", "b", "c"], 3, classes).values == [(0, 2), (), (0, 1)]
    path.write_text("image,cat,dog,sofa\na,1,0,1\nb,N/A,0,0\nc,1,1,0")
    with pytest.raises(InputError, match="line 3: column `cat` has 'N/A'"):
        read_labels(path, ["a", "b", "c"], 3, classes)
