"""ImageNet-C, against a plain loop over the library."""

import sys

import imagecorruptions
import numpy as np
import pytest

from prgf_tf import InputError, audit
from tests.helpers import photograph, read_results

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = np.array(
    [photograph()[top:, left:][:256:8, :256:8] for top in (0, 200) for left in (0, 120, 240)]
)
WEIGHTS = np.random.default_rng(0).normal(size=(32 * 32 * 3, 4))


def scores(batch):
    batch = np.asarray(batch)
    return (batch - batch.mean(axis=(1, 2, 3), keepdims=True)).reshape(len(batch), -1) @ WEIGHTS


LABELS = scores(IMAGES / 255).argmax(axis=1)
LABELS[0] = (LABELS[0] + 1) % 4


def corrupted(image, name, severity, seed):
    """Seeds the library as the threat does, so that both draw the same corruption."""
    np.random.seed(seed)
    own = {"seed": int(np.random.default_rng(seed).integers(2**32))}
    return imagecorruptions.corrupt(
        image, severity, name, **(own if name in ("impulse_noise", "glass_blur") else {})
    )


def test_every_figure_and_the_mean_are_those_of_a_plain_loop(tmp_path):
    profile = audit(scores, IMAGES, LABELS, threats="imagenet_c", output_dir=tmp_path)
    library = imagecorruptions.get_corruption_names()
    assert list(profile.audits) == [f"imagenet_c_{name}" for name in library]
    every = []
    for name, found in zip(library, profile.audits.values(), strict=True):
        results = read_results(found.folder / "black_box/any/grid")
        seeds = [result["details"]["seeds"][0] for result in results]
        answers = [
            [
                scores(corrupted(image, name, level, seed)[None] / 255).argmax()
                for level in range(1, 6)
            ]
            for image, seed in zip(IMAGES, seeds, strict=True)
        ]
        right = np.array(answers) == LABELS[:, None]
        robust = np.logical_and.accumulate(right, axis=1)[1:].sum(axis=0) / len(IMAGES)
        assert [rung["accuracy"] for rung in found.summary["curve"]] == pytest.approx(right.mean(0))
        assert [r["robust_accuracy"] for r in found.summary["curve"]] == pytest.approx(robust)
        assert found.summary["reliable"], found.summary["warnings"]  # each example was made again
        every.append(right)
    assert 0.3 < np.mean(every) < 0.8
    assert profile.summary["imagenet_c"]["mean_accuracy"] == pytest.approx(np.mean(every))
    assert f"mean accuracy is {100 * np.mean(every):.1f}".removesuffix(".0") in repr(profile)


@pytest.mark.parametrize("name", ["impulse_noise", "glass_blur", "fog"])
def test_the_same_seed_gives_the_same_examples_and_another_gives_others(name):
    def examples(seed):
        def sharp_eyed(batch):
            is_clean = (np.asarray(batch)[:, None] == IMAGES / np.float32(255)).all(axis=(2, 3, 4))
            return np.eye(2)[is_clean.any(axis=1).astype(int)]

        found = audit(sharp_eyed, IMAGES, threat=f"imagenet_c_{name}", seed=seed, checks=False)
        return np.array([result.black_box.adversarial for result in found.results])

    np.testing.assert_array_equal(examples(0), examples(0))
    assert not np.array_equal(examples(0), examples(1))


def test_grey_images_stay_grey_and_a_part_of_the_severities_has_no_mean():
    def of_grey(batch):
        return scores(np.repeat(batch, 3, axis=3))

    profile = audit(of_grey, IMAGES[:2, ..., :1], threats="imagenet_c", epsilons=[5], checks=False)
    assert profile.summary["reliable"] and profile.summary["finished"]
    assert profile.summary["imagenet_c"] is None


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        (IMAGES[:, :28, :28], {"threats": "imagenet_c"}, "at least 32 pixels"),
        (IMAGES, {"threat": "imagenet_c_fog", "epsilons": [2.5]}, "severity of 1, 2"),
        (IMAGES, {"threat": "imagenet_c"}, "write --threats"),
    ],
)
def test_what_cannot_run_is_refused(images, options, cause):
    with pytest.raises(InputError, match=cause):
        audit(lambda batch: np.mean(batch, axis=(1, 2)), images, **options)


def test_without_the_library_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "imagecorruptions", None)
    with pytest.raises(InputError, match=r"prgf_tf\[corruptions\]"):
        audit(scores, IMAGES, threats="imagenet_c")
