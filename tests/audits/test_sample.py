"""An audit's images stand for the whole input, in whichever order that comes."""

from collections import Counter

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from prgf_tf import InputError, audit, evaluate
from prgf_tf.data.class_names import Classes
from prgf_tf.data.labelling import label_images
from prgf_tf.data.sources import find_images
from prgf_tf.data.streams import from_stream
from tests.audits.linear import names
from tests.helpers import linear_logits, random_images, read_summary

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

_ALL = random_images(2000)
_CLASSES = linear_logits(_ALL / 255).argmax(axis=1)
_SORTED = np.concatenate(
    [np.flatnonzero(c == _CLASSES)[:n] for c, n in enumerate([300, 100, 50, 25, 25])]
)
IMAGES, LABELS = _ALL[_SORTED], _CLASSES[_SORTED]
IN_PROPORTION = {0: 12, 1: 4, 2: 2, 3: 1, 4: 1}
QUICK = {"epsilons": [0.5], "black_box": False, "number_images": 20}
slices = tf.data.Dataset.from_tensor_slices


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("classes")
    for index, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        (root / str(label)).mkdir(exist_ok=True)
        Image.fromarray(image).save(root / f"{label}/{index:03d}.png")
    return root


def chosen(dataset, path=None, labels=None, seed=0):
    return label_images(dataset, path, labels, 20, Classes(5), seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "stream",
    [
        lambda: slices((IMAGES, LABELS)).batch(7),
        lambda: slices((IMAGES, np.eye(5)[LABELS])).batch(64).repeat(),
        lambda: zip(IMAGES, LABELS, strict=True),
    ],
    ids=["batches", "endless", "iterator"],
)
def test_a_sorted_stream_gives_each_class_its_share(stream, seed):
    found = chosen(from_stream(stream(), None, 20, seed), seed=seed)
    assert (Counter(e.label for e in found.entries), found.size) == (IN_PROPORTION, 500)
    for entry in found.entries:
        assert entry.label == LABELS[int(entry.name)]
        np.testing.assert_array_equal(entry.read(), IMAGES[int(entry.name)])


def test_without_labels_every_part_of_a_stream_is_as_likely():
    taken = (chosen(from_stream(iter(IMAGES), None, 20, seed), seed=seed) for seed in range(40))
    fifths = Counter(int(entry.name) // 100 for each in taken for entry in each.entries)
    assert all(125 < fifths[part] < 195 for part in range(5))


def test_arrays_and_folders_do_too_and_the_report_says_of_how_many(target, folders, tmp_path):
    for name, given in {"arrays": (IMAGES, LABELS), "folders": (folders,)}.items():
        found = audit(target, *given, **QUICK, output_dir=tmp_path / name)
        assert Counter(result.label for result in found.results) == IN_PROPORTION
        assert (found.summary["images_in_input"], found.summary["reliable"]) == (500, True)
        assert "The input has 500 images" in (tmp_path / name / "report.html").read_text()


def test_a_label_file_for_a_part_is_sampled_within_that_part(folders, tmp_path):
    lines = (f"{label}/{index:03d}.png {label}\n" for index, label in enumerate(LABELS[:400]))
    (tmp_path / "labels").write_text("".join(lines))
    found = chosen(find_images(folders), folders, tmp_path / "labels")
    assert (Counter(e.label for e in found.entries), found.unlabelled) == ({0: 15, 1: 5}, 100)


def test_a_folder_that_was_begun_keeps_its_images(target, folders, tmp_path):
    first = audit(target, folders, **QUICK, sample="first", output_dir=tmp_path)
    assert ("classes_left_out" in names(first), first.summary["reliable"]) == (True, False)
    assert audit(target, folders, **QUICK, output_dir=tmp_path).results == first.results
    with pytest.raises(InputError, match="sample was first"):
        audit(target, folders, **QUICK, output_dir=tmp_path, sample="random")
    assert audit(target, folders, **QUICK, output_dir=tmp_path, overwrite=True).summary["reliable"]


def test_an_attack_on_the_first_class_alone_passes_no_gate(prgf, files, folders, tmp_path):
    flags = files.flags[0], f"--input_dir={folders}", "--method=square", "--max_queries=1"
    outcome = prgf(
        "attack",
        *flags,
        "--epsilon=1e-4",
        "--number_images=5",
        "--fail_above=0.5",
        "--output_dir=out",
    )
    assert (outcome.status, "only 1 of the input's 5 classes" in outcome.err) == (3, True)
    assert read_summary(tmp_path / "out")["successes"] == 0


@pytest.mark.parametrize(("count", "is_sorted"), [(3, False), (10, False), (10, True)])
def test_classes_that_are_missing_by_chance_raise_no_alarm(target, tmp_path, count, is_sorted):
    images, labels = (IMAGES, LABELS) if is_sorted else (_ALL, _CLASSES)
    np.savez(tmp_path / "x.npz", images=images, labels=labels)
    for source in (tmp_path / "x.npz", slices((images, labels))):
        run = evaluate(target, source, number_images=count, method="square", max_queries=1)
        assert ("classes_left_out" in names(run)) == is_sorted
