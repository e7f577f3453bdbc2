"""A threat from one function, against plain loops and closed forms."""

import itertools
import json
import random
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import prgf_tf
from prgf_tf import InputError, Transformation, attack, audit, compare
from tests.audits.linear import IMAGES, LABELS, curve, names
from tests.helpers import linear_logits, linear_weights, random_images, read_results

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PIXELS = random_images(30) / np.float32(255)  # some reach black and white
RIGHT = linear_logits(PIXELS).argmax(axis=1)
SOME_WRONG = np.where(np.arange(30) % 4, RIGHT, np.argsort(linear_logits(PIXELS))[:, -2])


def corners(epsilon):
    return list(itertools.product([-epsilon, epsilon], repeat=3))


def tinted(image, gains, rng):
    return image * (1 + np.float32(gains))


def tint(epsilons=(0.1, 0.2, 0.4)):
    return Transformation("tint", apply=tinted, grid=corners, epsilons=epsilons)


def decisions(batch):
    return np.eye(5)[linear_logits(batch).argmax(axis=1)]


def plain_loop(images, labels, ladder, grid=corners, apply=tinted):
    """Returns the accuracies and the robust accuracies."""
    standing = linear_logits(images).argmax(axis=1) == labels
    accuracies, robust = [], []
    for epsilon in ladder:
        changed = (
            [apply(image, each, None).clip(0, 1) for image in images] for each in grid(epsilon)
        )
        right = np.array(
            [linear_logits(np.array(each)).argmax(axis=1) == labels for each in changed]
        )
        standing = standing & right.all(axis=0)
        accuracies.append(right.mean())
        robust.append(standing.mean())
    return accuracies, robust


def accuracies(found):
    return [rung["accuracy"] for rung in found.summary["curve"]]


@pytest.mark.parametrize("sees_scores", [True, False])
def test_a_tint_gets_the_figures_of_a_plain_loop(target, sees_scores):
    found = audit(target if sees_scores else decisions, PIXELS, SOME_WRONG, threat=tint())
    plain, robust = plain_loop(PIXELS, SOME_WRONG, [0.1, 0.2, 0.4])
    assert robust[-1] < robust[0] < plain[0] < 1
    assert accuracies(found) == pytest.approx(plain, abs=1e-12)
    assert curve(found) == pytest.approx(robust, abs=1e-12)
    assert found.summary["reliable"], found.summary["warnings"]


@settings(max_examples=8)
@given(st.sets(st.integers(1, 60), min_size=1, max_size=4), st.integers(1, 40))
def test_any_ladder_and_size_of_grid_gets_the_figures_of_a_plain_loop(target, hundredths, size):
    ladder = sorted(each / 100 for each in hundredths)

    def grid(epsilon):
        return epsilon * np.random.default_rng(size).uniform(-1, 1, (size, 3))

    threat = Transformation("tint", tinted, grid, ladder)
    found = audit(target, PIXELS[:8], SOME_WRONG[:8], threat=threat, checks=False)
    plain, robust = plain_loop(PIXELS[:8], SOME_WRONG[:8], ladder, grid)
    assert [accuracies(found), curve(found)] == [pytest.approx(plain), pytest.approx(robust)]


@pytest.mark.parametrize(
    ("threat", "changed"),
    [
        ("brightness", lambda epsilon: [PIXELS + epsilon, PIXELS - epsilon]),
        (
            "contrast",
            lambda epsilon: [
                PIXELS + share * (PIXELS - PIXELS.mean(axis=(1, 2), keepdims=True))
                for share in (epsilon, -epsilon)
            ],
        ),
    ],
)
def test_a_built_in_accuracy_is_at_exactly_its_strength(target, threat, changed):
    found = audit(target, PIXELS, SOME_WRONG, threat=threat, epsilons=[0.2, 0.9])
    expected = [
        np.mean(
            [linear_logits(x.clip(0, 1)).argmax(axis=1) == SOME_WRONG for x in changed(epsilon)]
        )
        for epsilon in (0.2, 0.9)
    ]
    assert accuracies(found) == pytest.approx(expected)


def test_random_draws_give_the_closed_form_also_for_images_that_are_wrong_when_clean():
    images = np.tile(IMAGES, (5, 1, 1, 1))
    logits = linear_logits(images / 255)[:, :2]
    threat = Transformation(
        "grain", lambda x, sigma, rng: x + rng.normal(0, sigma, x.shape), epsilons=[0.1], draws=20
    )
    found = audit(lambda x: linear_logits(x)[:, :2], images, np.zeros(60, int), threat=threat)
    class_margins = logits[:, 0] - logits[:, 1]
    chances = stats.norm.cdf(
        class_margins / (0.1 * np.linalg.norm(np.diff(linear_weights()[:, :2])))
    )
    assert accuracies(found) == pytest.approx([chances.mean()], abs=0.025)
    assert curve(found) == pytest.approx([(chances * (class_margins > 0)).mean()], abs=0.025)
    assert chances.mean() - (chances * (class_margins > 0)).mean() > 0.05


def speckled(image, parameters, rng):
    return image + rng.normal(0, parameters["sigma"], image.shape)


def test_an_example_can_be_made_again_from_its_parameters_and_seed(target, tmp_path):
    threat = Transformation("speckle", speckled, lambda e: [{"sigma": e}], [0.1, 0.3])
    audit(target, PIXELS, threat=threat, output_dir=tmp_path)
    lines = [json.loads(line) for line in (tmp_path / "images.jsonl").read_text().splitlines()]
    fooled = [(image, line["black_box"]) for image, line in zip(PIXELS, lines, strict=True)]
    fooled = [(image, example) for image, example in fooled if example]
    assert len(fooled) > 5
    for image, example in fooled:
        again = speckled(image, example["parameters"], np.random.default_rng(example["seed"]))
        saved = np.load(tmp_path / f"{example['file']}.npy")
        np.testing.assert_allclose(saved, again.clip(0, 1), atol=1e-6)

    np.save(tmp_path / f"{example['file']}.npy", 0.99 * saved)
    assert "example_rejected" in names(audit(target, PIXELS, threat=threat, output_dir=tmp_path))


def test_parameters_may_be_any_objects_and_a_folder_still_grows(target, tmp_path):
    threat = Transformation(
        "turned", lambda image, turn, rng: turn(image), lambda e: [np.fliplr, np.flipud], [1]
    )
    audit(target, PIXELS, threat=threat, number_images=10, output_dir=tmp_path)
    grown = audit(target, PIXELS, threat=threat, output_dir=tmp_path)
    plain, robust = plain_loop(PIXELS, RIGHT, [1], threat.grid, threat.apply)
    assert (accuracies(grown), curve(grown)) == (pytest.approx(plain), pytest.approx(robust))
    assert grown.summary["reliable"]


def test_whole_strengths_stay_whole_and_the_image_may_be_changed_in_place(target):
    def covered(image, rows, rng):
        image[:rows] = 0
        return image

    found = audit(target, PIXELS, threat=Transformation("cover", covered, epsilons=[1, 3]))
    plain, _ = plain_loop(PIXELS, RIGHT, [1, 3], lambda e: [e], lambda x, *r: covered(x.copy(), *r))
    assert accuracies(found) == pytest.approx(plain)


def test_the_global_generators_are_seeded_for_a_change_and_then_restored(target):
    def shaken(image, strength, rng):
        return image + strength * random.random() * np.random.normal(size=image.shape)

    threat, before = (
        Transformation("shake", shaken, epsilons=[0.3]),
        np.random.get_state()[1].copy(),
    )
    first, second = (audit(target, PIXELS, threat=threat) for _ in range(2))
    assert first.results == second.results and first.summary["reliable"]
    assert 0 < curve(first)[0] < 1
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_a_strength_below_a_grey_level_is_kept_for_8_bit_images(target):
    threat = Transformation("haze", lambda x, e, rng: x * (1 - 400 * e), epsilons=[0.001, 0.002])
    found = audit(target, PIXELS, threat=threat, quantize=True)
    assert found.summary["settings"]["epsilons"] == [0.001, 0.002]
    assert found.summary["eight_bit_examples"][-1] == round(30 * (1 - curve(found)[-1])) > 0


@pytest.mark.parametrize(
    ("apply", "cause"),
    [
        (lambda x, e, rng: x[1:], r"shape \(7, 8, 3\)"),
        (lambda x, e, rng: x[..., 0], r"shape \(8, 8\)"),
        (lambda x, e, rng: x * np.nan, "NaN"),
        (lambda x, e, rng: 255 * x, "0 to 255"),
        (lambda x, e, rng: (255 * x).astype(np.uint8), "0 to 255"),
        (lambda x, e, rng: {"image": x}, "a dict"),
        (lambda x, e, rng: None, "NoneType"),
        (lambda x, e: x, "takes 2 positional arguments"),
        (lambda x, e, rng: x[99], r"test_transformations.py, line \d+.*IndexError"),
        (lambda x, e, rng: x + np.random.default_rng().normal(0, e), "two different images"),
    ],
)
def test_a_faulty_function_gets_a_clear_error(target, apply, cause):
    threat = Transformation("faulty", apply, epsilons=[0.1])
    for run in (audit, attack):
        with pytest.raises(InputError, match=f"--threat=faulty: .*{cause}"):
            run(target, PIXELS, threat=threat)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"grid": lambda e: []}, "is empty"),
        ({"grid": lambda e: e}, "not iterable"),
        ({"grid": lambda e: np.random.default_rng().random((2, 3))}, "other parameters"),
        ({"grid": [1, 2]}, "must be functions"),
        ({"epsilons": [0, 1]}, "positive number"),
        ({"epsilons": []}, "--epsilons is needed"),
        ({"draws": 0}, "draws=0"),
        ({"name": "blur"}, "built-in"),
        ({"name": "colour cast"}, "letters, digits"),
    ],
)
def test_a_faulty_definition_gets_a_clear_error(target, arguments, cause):
    usual = {"name": "tint", "apply": tinted, "grid": corners, "epsilons": [0.1]}
    with pytest.raises(InputError, match=cause):
        audit(target, PIXELS, threat=Transformation(**usual | arguments))


def test_a_fault_on_a_later_image_names_it_and_keeps_the_results(target, tmp_path):
    images = np.tile(PIXELS, (4, 1, 1, 1))
    last = max(audit(target, images, threat="blur").results, key=lambda result: result.place).image
    images[int(Path(last).stem)] = 0
    threat = Transformation("scale", lambda x, e, rng: x / x.max() * e, epsilons=[0.5])
    with pytest.raises(InputError, match=f"NaN.*on {last}"), np.errstate(invalid="ignore"):
        audit(target, images, threat=threat, output_dir=tmp_path)
    assert len(read_results(tmp_path / "black_box/any/grid")) > 10
    assert json.loads((tmp_path / "audit.json").read_text())["interrupted"]


def test_a_function_that_changes_nothing_passes_no_gate(target):
    threat = Transformation("nothing", lambda x, e, rng: x, epsilons=[1])
    found = audit(target, PIXELS, RIGHT, threat=threat, min_robust_accuracy=0.5)
    assert curve(found) == [1] and "no_change" in found.reasons_to_block()[0]


def test_a_strength_that_falls_as_epsilon_rises_is_pointed_out(target):
    threat = Transformation("fog", lambda x, metres, rng: x + 2 / metres, epsilons=[200, 50, 10])
    assert "falling_strength" in names(audit(target, PIXELS, threat=threat))
    assert "falling_strength" not in names(audit(target, PIXELS, threat=tint()))


def test_an_edit_to_a_helper_module_refuses_the_folder(prgf, files, tmp_path):
    (tmp_path / "night.py").write_text(
        "import prgf_tf, night_camera\n"
        "def dimmed(x, e, rng): return night_camera.expose(x, e)\n"
        "night = prgf_tf.Transformation('night', dimmed, epsilons=[0.3])\n"
    )
    camera, flags = (
        tmp_path / "night_camera.py",
        ("--threat=python:night:night", "--output_dir=out"),
    )
    camera.write_text("def expose(x, e): return x * (1 - e)")
    assert prgf("audit", *files.flags, *flags).status == 0
    camera.write_text("def expose(x, e): return x * (1 - e) + (e if x.mean() < 0.1 else 0)")
    del sys.modules["night"], sys.modules["night_camera"]
    refused = prgf("audit", *files.flags, *flags)
    assert refused.status == 2 and "code of its threat" in refused.err


def test_a_grid_beyond_the_budget_is_no_evidence_even_if_all_images_fall(target):
    threat = Transformation("blank", lambda x, e, rng: 0 * x + 0.4, lambda e: range(9), [1])
    wrong = linear_logits(0 * PIXELS[:1] + 0.4).argmax() != RIGHT
    found = audit(target, PIXELS[wrong], threat=threat, max_queries=8)
    assert curve(found) == [0] and not found.summary["reliable"]


def test_an_edit_that_the_source_does_not_show_refuses_the_folder_and_the_gate(target, tmp_path):
    gains = [0.5]
    threat = [
        Transformation("dim", lambda x, e, rng: x * (1 - gains[0] * e), epsilons=[1])
        for _ in range(2)
    ]
    before = audit(target, PIXELS, RIGHT, threat=threat[0], output_dir=tmp_path)
    assert compare(before, before)["reasons_to_block"] == []
    gains[0] = 0.1
    with pytest.raises(InputError, match="code of its threat"):
        audit(target, PIXELS, RIGHT, threat=threat[1], output_dir=tmp_path)
    after = audit(target, PIXELS, RIGHT, threat=threat[1])
    assert compare(before, after)["reasons_to_block"] == [
        "dim makes other changes at 1 for B than for A"
    ]


def test_a_comparison_blocks_on_the_accuracy_where_the_worst_case_is_the_same():
    def wrong_above(most):
        return lambda x: np.eye(2)[(np.asarray(x)[:, 0, 0, 0] > most).astype(int)]

    def painted(image, value, rng):
        image[0, 0, 0] = value
        return image

    images, labels = PIXELS * 0.1, np.zeros(30, int)
    threat = Transformation("paint", painted, lambda e: [0.3, 0.5, 0.7, 0.9], [1])
    a, b = (audit(wrong_above(most), images, labels, threat=threat) for most in (0.8, 0.4))
    assert (curve(a), curve(b), accuracies(a), accuracies(b)) == ([0], [0], [0.75], [0.25])
    assert any(r.startswith("accuracy at 1") for r in compare(a, b)["reasons_to_block"])


def test_two_threats_of_one_name_are_refused(target):
    with pytest.raises(InputError, match="two of them have the name tint"):
        audit(target, PIXELS, threats=[tint(), tint([0.3])])


def test_every_command_takes_one_from_a_module(prgf, files, tmp_path):
    (tmp_path / "fading.py").write_text(
        "import prgf_tf\n"
        "fade = prgf_tf.Transformation('fade', lambda x, e, _: x * (1 - e), None, [0.3, 0.9])\n"
    )
    np.save("images.npy", PIXELS)
    inputs, own = (f"--model={files.target}", "--input_dir=images.npy"), "python:fading:fade"
    _, (weak, strong) = plain_loop(
        PIXELS, RIGHT, [0.3, 0.9], lambda e: [e], lambda x, e, rng: x * (1 - e)
    )
    profile = *inputs, f"--threats={own},blur", "--labels=predictions", "--output_dir=profile"
    assert prgf("audit", *profile, f"--min_robust_accuracy=fade:0.3:{weak}").status == 0
    assert prgf("audit", *profile, f"--min_robust_accuracy=fade:0.3:{weak + 0.01}").status == 3
    assert prgf("attack", *inputs, f"--threat={own}", "--output_dir=attack").status == 0
    rate = json.loads(Path("attack/summary.json").read_text())["success_rate"]
    assert 0 < rate <= 1 - strong + 1e-9
    assert prgf("rank", *inputs, f"--threat={own}", "--seeds=1", "--output_dir=rank").status == 0
    assert "fade" in Path("rank/ranking.md").read_text()
    for folder in ("profile", "profile/fade", "attack"):
        assert prgf("report", folder).status == 0


class ColourShift(prgf_tf.Threat):
    def size(self, changes):
        means = changes.mean(axis=(1, 2), keepdims=True)
        is_even = abs(changes - means).max(axis=(1, 2, 3)) < 1e-4
        return np.where(is_even, abs(means).max(axis=(1, 2, 3)), np.inf)

    def project(self, changes, epsilon):
        return 0 * changes + changes.mean(axis=(1, 2), keepdims=True).clip(-epsilon, epsilon)

    def steepest(self, gradients):
        return 0 * gradients + np.sign(gradients.sum(axis=(1, 2), keepdims=True))


def test_a_threat_that_clipping_would_spoil_is_refused_if_any_image_is_clipped(target):
    images = np.concatenate([IMAGES / np.float32(255), PIXELS[:1]])
    with pytest.raises(InputError, match=r"on 0*12\b.*prgf_tf.Transformation"):
        audit(target, images, threat=ColourShift(), epsilons=[0.1], checks=False)
    with pytest.raises(InputError, match=r"prgf_tf\.Transformation"):
        attack(target, images, threat=ColourShift(), epsilon=0.1, method="rgf")
    run = attack(
        target, IMAGES, LABELS, threat=ColourShift(), epsilon=0.1, method="rgf", max_queries=200
    )
    assert run.summary["attacked"] == 12
