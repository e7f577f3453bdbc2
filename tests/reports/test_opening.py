"""What a report tells a reader who has seen no docs, and whether its commands run."""

import html
import re
import shlex
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import prgf_tf
from tests.helpers import linear_logits, linear_model, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(24)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)
INPUTS = "--model=my model.keras", "--input_dir", "images.npz"


@pytest.fixture(autouse=True)
def inputs(prgf):
    linear_model().save("my model.keras")
    np.savez("images.npz", images=IMAGES, labels=LABELS)


def page(folder="out"):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def words(text):
    body = re.sub(r"<style>.*?</style>|<[^>]*>", " ", text, flags=re.DOTALL)
    return " ".join(html.unescape(body).split())


def next_commands(folder="out"):
    section = page(folder).partition("What to do next")[2].partition("<h2")[0]
    blocks = re.findall(r"<pre>(.*?)</pre>", section, re.DOTALL)
    return [html.unescape(re.sub(r"</?span>", "", block)) for block in blocks]


def run(prgf, command, *more):
    program, *arguments = shlex.split(command)
    assert program == "prgf"
    return prgf(*arguments, *more)


def test_a_profile_opens_with_each_requirement_and_what_is_weakest(prgf):
    gates = "--min_robust_accuracy=brightness:0.1:0.05,blur:2:0.99", "--min_clean_accuracy=0.9"
    outcome = prgf("audit", *INPUTS, "--threats=brightness,blur", *gates, "--output_dir=out")
    profile = prgf_tf.compare("out", "out")["threats"]
    blur = profile["blur"]["curve"][-1]["robust_accuracy"]["first"]
    opening = words(page()).partition("What to do next")[0]
    assert outcome.status == 3 and "Gate not passed." in opening
    assert f"not met Blur, 2 pixels: robust accuracy is at least 99% {100 * blur:.4g}%" in opening
    assert "% met Accuracy on unchanged images is at least 90% 100%" in opening
    assert re.search(
        r"(?<!not) met Brightness, ±10% of white: robust accuracy is at least 5%", opening
    )
    at_largest = {
        name: each["curve"][-1]["robust_accuracy"]["first"] for name, each in profile.items()
    }
    assert len(set(at_largest.values())) == 2
    assert f"Weakest threat: {min(at_largest, key=at_largest.get).capitalize()}." in opening
    for fact in (
        "my model.keras",
        "24 images of images.npz",
        str(date.today()),
        prgf_tf.__version__,
    ):
        assert fact in words(page()).partition("What was tested")[2]
    assert "spatial, noise, contrast, jpeg" in words(page()).partition("What was not tested")[2]


def test_the_weakest_class_is_the_one_that_a_change_turns(tmp_path):
    levels = np.repeat([0.05, 0.45, 0.95], 4)
    images = levels[:, None, None, None] + np.random.default_rng(0).random((12, 8, 8, 3)) / 100

    def by_brightness(batch):
        return -abs(np.mean(batch, axis=(1, 2, 3))[:, None] - [0.05, 0.45, 0.95])

    labels = np.repeat([0, 1, 2], 4)
    ladder = [0.1, 0.3]
    shift = prgf_tf.Transformation(
        "shift", lambda x, e, rng: x + e * (0.2 < x.mean() < 0.8), None, ladder
    )
    prgf_tf.audit(by_brightness, images, labels, threat=shift, output_dir="out")
    assert (
        "Weakest class: class 1. Averaged over all that was tested, its robust accuracy is 50%"
        in words(page())
    )


@pytest.mark.parametrize("threat", ["blur", "noise", "linf", "patch"])
def test_one_image_stands_at_every_strength_with_its_figures(target, threat):
    found = prgf_tf.audit(target, IMAGES[:6], threat=threat, black_box=False, output_dir="out")
    prgf_tf.report("out")
    (strip,) = re.findall(r'<div class="strip">(.*?)</div>', page(), re.DOTALL)
    figures = strip.split("<figure>")[1:]
    pictures = [re.search(r'src="(data:[^"]+)"', each)[1] for each in figures]
    assert len(pictures) == len(found.summary["curve"]) + 1 == len(set(pictures))
    for figure, rung in zip(figures[1:], found.summary["curve"], strict=True):
        shown = [float(each) for each in re.findall(r"([\d.]+)% (?:robust )?accuracy", figure)]
        expected = [100 * rung[key] for key in ("accuracy", "robust_accuracy") if key in rung]
        assert shown == pytest.approx(expected, abs=0.051)


@pytest.mark.parametrize(
    "flags",
    [
        ["--threat=noise", "--min_robust_accuracy=0.99"],
        ["--threats=blur,jpeg,contrast", "--labels_only"],
        ["--threat=brightness", "--target_class=1", "--max_queries=3", "--min_class_accuracy=0.5"],
    ],
)
def test_everyday_changes_speak_of_no_attacker(prgf, flags):
    outcome = prgf("audit", *INPUTS, *flags, "--output_dir=out")
    compared = prgf("compare", "out", "out")
    texts = [outcome.out, outcome.err, compared.out, Path("out/summary.md").read_text()]
    texts += [words(path.read_text()) for path in Path("out").glob("**/report.html")]
    for text in texts:
        text = text.replace(str(Path.cwd()), "")
        assert not re.findall(r".{0,50}(?:attack|adversar|black.box|white.box).{0,30}", text, re.I)
    assert all("Accuracy is the share of right answers" in text for text in (texts[0], *texts[2:]))


@pytest.mark.parametrize(
    ("ladder", "shown"),
    [("0.075,0.15,0.3", ["0.075", "0.15", "0.3"]), ("0.03,8/255", ["7.65/255", "8/255"])],
)
def test_a_table_has_one_unit(target, ladder, shown):
    found = prgf_tf.audit(target, IMAGES[:3], epsilons=ladder, black_box=False, output_dir="out")
    assert re.findall(r"^ (\d\S*) ", repr(found), re.MULTILINE) == shown
    assert ("/255" in words(page())) == ("/" in shown[0])


def test_without_a_gate_the_advice_sets_one_then_compares_and_all_of_it_runs(prgf):
    assert prgf("audit", *INPUTS, "--threats=blur,contrast", "--output_dir=out").status == 0
    assert "No gate." in words(page())
    gated, hardening = next_commands()
    assert run(prgf, hardening, "--epochs=1", "--audit_images=2", "--output_dir=hard").status == 0
    assert run(prgf, gated).status == 0
    assert "Gate passed." in words(page())
    audit_of_next, comparison = next_commands()
    assert [run(prgf, each).status for each in (audit_of_next, comparison)] == [0, 0]


def test_a_figure_that_is_too_low_leads_to_a_hardening_that_runs(prgf):
    flags = "--epsilons=4/255,8/255", "--noblack_box", "--min_robust_accuracy=4/255:1", "--seed=3"
    assert prgf("audit", *INPUTS, *flags, "--image_size=8", "--output_dir=out").status == 3
    (command,) = next_commands()
    assert command.endswith("--image_size=8 --threat=linf --epsilon=4/255")
    assert run(prgf, command, "--epochs=1", "--audit_images=2", "--output_dir=hard").status == 0
    (comparison,) = next_commands("hard/after")
    assert run(prgf, comparison).status == 0


def test_a_stopped_run_is_told_to_resume_and_an_unchecked_one_to_measure_again(prgf):
    prgf("audit", *INPUTS, "--threat=blur", "--time_limit=0.001s")
    (folder,) = Path("outputs").iterdir()
    (command,) = next_commands(folder)
    assert run(prgf, command, "--time_limit=10m").status == 0
    assert "not finished" not in words(page(folder))

    gate = "--min_robust_accuracy=0"
    assert (
        prgf("audit", *INPUTS, "--threat=blur", "--nochecks", gate, "--output_dir=out").status == 3
    )
    assert "not met The checks have run" in words(page())
    assert run(prgf, next_commands()[0]).status == 0


def test_a_call_from_python_gets_a_command_for_files_and_else_a_call(prgf, target):
    prgf_tf.audit("my model.keras", "images.npz", threat="blur", epsilons=[1], output_dir="out")
    assert run(prgf, next_commands()[0]).status == 0

    prgf_tf.audit(target, IMAGES, LABELS, threats=["blur", "jpeg"], output_dir="arrays")
    names = {"prgf_tf": prgf_tf, "model": target, "images": IMAGES, "labels": LABELS}
    assert eval(next_commands("arrays")[0], names).verdict.reasons_to_block == []
    assert [eval(each, names) for each in next_commands("arrays")][-1] == []


def test_a_python_call_is_repeated_with_its_gate_and_its_other_arguments(target):
    given = {"threat": "blur", "seed": 3, "number_images": 9, "min_robust_accuracy": {2: 1.0}}
    model = target.logits  # a function cannot be hardened, so the advice is to measure again
    first = prgf_tf.audit(model, IMAGES, "predictions", output_dir="out", **given)
    again = eval(next_commands()[0], {"prgf_tf": prgf_tf, "model": model, "images": IMAGES})
    assert again.reasons_to_block() == first.reasons_to_block() != []
    assert again.results[0].image == first.results[0].image
    assert "No true labels were used." in words(page()) and "images right as" not in words(page())


def test_a_requirement_above_the_clean_accuracy_is_not_blamed_on_the_change(target):
    labels = np.where(np.arange(24) < 6, (LABELS + 1) % 5, LABELS)
    prgf_tf.audit(target, IMAGES, labels, threat="blur", min_robust_accuracy=0.9, output_dir="out")
    assert "not accurate enough even on unchanged images" in words(page())
