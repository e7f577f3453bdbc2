"""An image is robust only if it withstands every point of every grid up to its ε."""

import itertools
import json
import re

import numpy as np
import pytest

from prgf_tf import audit, load_model
from tests.audits.linear import IMAGES, curve, names
from tests.threats.test_grids import BY_HAND

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAN = IMAGES[:4] / 255
ZEROS = np.zeros(len(CLEAN), int)


def documented_grid(threat, epsilon):
    if threat == "spatial":
        shifts = np.linspace(-epsilon, epsilon, 5) / 300
        return list(itertools.product(np.linspace(-epsilon, epsilon, 31), shifts, shifts))
    step, signs = (0.25, [1]) if threat == "blur" else (0.05, [1, -1])
    strengths = [*np.arange(step, epsilon - 1e-9, step), epsilon]
    return [(sign * strength,) for strength in strengths for sign in signs]


def changed(image, threat, epsilon):
    points = documented_grid(threat, epsilon)
    return np.array([BY_HAND[threat](image, *point).clip(0, 1) for point in points])


def fooled_only_by(images):
    """A model that gives class 1 very near these images, and clearly class 0 elsewhere."""

    def scores(batch):
        batch = np.asarray(batch)
        gaps = np.abs(batch[:, None] - np.array(images)).max(axis=(2, 3, 4)).min(axis=1)
        return np.stack([5 + batch[:, 0, 0, 0], np.where(gaps < 2e-4, 9.0, 0.0)], axis=1)

    return scores


def quick_audit(scores, images=CLEAN, labels=ZEROS, **options):
    return audit(load_model(scores, outputs="logits"), images, labels, checks=False, **options)


def is_cut(found):
    return any(c["name"] == "too_few_steps" and c["undermines"] for c in found.summary["checks"])


@pytest.mark.parametrize(
    ("threat", "ladder"),
    [
        ("spatial", [4, 9]),
        ("blur", [0.6, 1]),
        ("brightness", [0.07, 0.1, 0.2]),
        ("contrast", [0.12, 0.33]),
    ],
)
def test_an_audit_gives_what_a_plain_loop_over_the_grids_does(threat, ladder):
    grids = [[changed(image, threat, epsilon) for epsilon in ladder] for image in CLEAN]
    # One point fools each image but the last. That of the first is in no larger grid.
    inner = 407 if threat == "spatial" else -1
    scores = fooled_only_by([grids[0][0][-1], grids[1][-1][-1], grids[2][0][inner]])
    withstood = [[not scores(grid).argmax(axis=1).any() for grid in each] for each in grids]
    expected = np.logical_and.accumulate(withstood, axis=1).mean(axis=0)
    assert withstood[0][-1] and (expected[0], expected[-1]) == (0.5, 0.25)
    found = quick_audit(scores, threat=threat, epsilons=ladder)
    assert curve(found) == expected.tolist()
    assert found.summary["settings"]["grid_revision"] == 2
    assert not is_cut(found)


def test_noise_is_measured_at_each_epsilon():
    def scores(batch):
        """Faint noise fools it, and strong noise does not."""
        spread = (np.asarray(batch)[:, None] - CLEAN).std(axis=(2, 3, 4)).min(axis=1)
        return np.eye(2)[((spread > 0.01) & (spread < 0.03)).astype(int)]

    assert curve(quick_audit(scores, threat="noise", epsilons=[0.005, 0.02, 0.1])) == [1, 0, 0]


def flipping(share):
    """A model that is wrong in a share of its answers, whatever the image."""
    rng = np.random.default_rng(0)
    return lambda batch: np.eye(2)[(rng.random(len(batch)) < share).astype(int)]


def test_noise_with_too_few_draws_is_no_evidence_even_if_some_were_wrong():
    def scores(batch):
        noise = np.asarray(batch)[:, 0, 0, 0] - CLEAN[0, 0, 0, 0]
        return np.eye(2)[(noise > 1e-4).astype(int)]

    found = quick_audit(scores, CLEAN[:1], [0], threat="noise", epsilons=[0.1], max_queries=9)
    assert 0 < curve(found)[0] < 1
    assert is_cut(found)


def test_a_cut_grid_is_no_evidence_unless_every_image_has_fallen():
    options = {"threat": "brightness", "epsilons": [0.05, 0.5], "max_queries": 6}
    assert is_cut(quick_audit(fooled_only_by(CLEAN[1:] + 0.05), **options))
    assert not is_cut(quick_audit(fooled_only_by(CLEAN + 0.05), **options))


def test_a_random_model_keeps_no_share_of_an_image_whose_grid_was_left_early():
    rng = np.random.default_rng(0)

    def scores(batch):
        """It is wrong in 70% of the draws when the image is a little brighter, and then always."""
        shift = np.asarray(batch).mean(axis=(1, 2, 3)) - CLEAN[0].mean()
        chance = np.select([shift > 0.27, shift > 0.03], [1, 0.7], 0)
        return 9 * np.eye(2)[(rng.random(len(batch)) < chance).astype(int)] + rng.random(2)

    images = np.repeat(CLEAN[:1], 4, axis=0)
    found = audit(scores, images, ZEROS, threat="brightness", epsilons=[0.02, 0.3])
    assert "random_answers" in names(found)
    assert curve(found) == [1, 0]


def test_lucky_draws_that_use_up_the_queries_cut_the_grid():
    found = audit(flipping(0.3), CLEAN, ZEROS, threat="contrast", epsilons=[0.9], max_queries=36)
    assert curve(found)[0] > 0
    assert is_cut(found)


@pytest.mark.parametrize(
    ("threat", "ladder", "likely", "most"),
    [
        ("spatial", "1,1.37", 1549, 1549),  # the grids share the unchanged image
        ("noise", "0.001,0.002", 20, 20),
        ("brightness", "0.07,0.1,0.2", 4 + 2 + 4, 4 + 2 + 4),
    ],
)
def test_the_forecast_is_the_cost_of_a_robust_image(threat, ladder, likely, most, prgf, tmp_path):
    (tmp_path / "steady.py").write_text(
        "import numpy as np\n"
        "def scores(batch):\n"
        "    return np.stack([9 + np.mean(batch, (1, 2, 3)), np.zeros(len(batch))], 1)\n"
    )
    np.save("images.npy", IMAGES[:2])
    flags = "--model=python:steady:scores", "--input_dir=images.npy", "--output_dir=out"
    outcome = prgf("audit", *flags, f"--threat={threat}", f"--epsilons={ladder}", "--nochecks")
    forecast = re.search(r"about ([\d,]+) queries.*at most ([\d,]+) queries", outcome.out)
    assert [int(each.replace(",", "")) for each in forecast.groups()] == [2 * likely, 2 * most]
    lines = (
        line for f in tmp_path.glob("out/**/results.jsonl") for line in f.read_text().splitlines()
    )
    assert sum(json.loads(line)["queries"] for line in lines) == 2 * likely
