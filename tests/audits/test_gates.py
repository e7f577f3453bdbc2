"""Gates, the files for a CI job, and what an attack by queries costs."""

import copy
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, strategies
from markdown_it import MarkdownIt

from prgf_tf import InputError, Query, attack, audit, compare
from prgf_tf.results.audit.ci_files import as_junit
from prgf_tf.results.blocks import Table
from prgf_tf.results.comparison.regressions import permutation_test, ratio_test, significance_level
from prgf_tf.results.rendering import as_markdown
from prgf_tf.results.verdict import Condition
from tests.audits.linear import IMAGES, LABELS, RADII, linear
from tests.helpers import linear_logits, linear_model, random_images
from tests.training.two_features import fragile, made_up

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LADDER = 1 / 255, 4 / 255, 64 / 255
HOSTILE = "<img src=x> | *a* [b](http://c.d) `e` &amp; \x1b\ud800\n# f"


@pytest.fixture(scope="module")
def audited():
    return audit(linear, IMAGES, LABELS, epsilons=LADDER, black_box=False)


def test_each_epsilon_and_the_weakest_class_have_the_closed_form(audited):
    stands = np.greater(RADII, LADDER[0])
    by_class = {each["class"]: each["curve"][0] for each in audited.summary["by_class"]}
    exact = {label: stands[label == LABELS].mean() for label in set(LABELS)}
    assert {label: rung["robust_accuracy"] for label, rung in by_class.items()} == exact
    overall, weakest = stands.mean(), min(exact.values())
    assert weakest < overall
    assert not audited.reasons_to_block({"1/255": overall}, {1 / 255: weakest})
    assert "at 1/255" in audited.reasons_to_block(f"1/255:{overall + 0.01},4/255:0")[0]
    assert "for class" in audited.reasons_to_block(min_class_accuracy=f"1/255:{overall}")[0]
    assert "the largest epsilon" in audited.reasons_to_block(0.01)[0]


def test_a_class_that_the_sample_lacks_passes_no_class_gate():
    found = audit(linear, IMAGES, LABELS, epsilons=1e-5, black_box=False, number_images=2)
    assert not found.reasons_to_block(0.5)
    assert "has no image of" in found.reasons_to_block(min_class_accuracy=0.5)[0]


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ("2/255:0.5", "2/255 was not audited"),
        ("patch:0.5", "patch is not audited"),
        ("1/255:60", "from 0 to 1"),
        ("1/255:", "such as 1/255:0.6"),
        ("1:2:0.5", "such as 1/255:0.6"),
        ("", "such as 0.4"),
    ],
)
def test_a_gate_that_could_not_fail_is_refused(audited, gate, message):
    with pytest.raises(InputError, match=message):
        audited.reasons_to_block(gate)


def failed_tests(folder):
    cases = ElementTree.parse(folder / "junit.xml").iter("testcase")
    return {(c.get("classname"), c.get("name")) for c in cases if c.find("failure") is not None}


def test_the_command_and_its_files_agree(prgf, files, tmp_path):
    (tmp_path / "card.toml").write_text(
        f'source = "{files.target}"\nclass_names = {json.dumps([f"<b>|*{i}*" for i in range(5)])}'
    )
    flags = "--model=card.toml", f"--input_dir={files.images}", "--noblack_box", "--output_dir=out"
    assert prgf("audit", *flags, "--min_class_accuracy=l2:0.1").status == 2
    assert not (tmp_path / "out").exists()
    failing = prgf("audit", *flags, "--min_robust_accuracy=0.5/255:0.1", "--min_class_accuracy=1")
    assert failing.status == 3
    name = "each class's robust accuracy at 8/255 is at least 1"
    assert failed_tests(tmp_path / "out") == {("linf", name)}
    page = MarkdownIt().enable("table").render((tmp_path / "out" / "summary.md").read_text())
    assert "Gate not passed" in page and re.search(r"<td>&lt;b&gt;\|\*\d\* \(\d\)</td>", page)
    assert prgf("audit", *flags, "--min_robust_accuracy=0.5/255:0.1").status == 0
    assert not failed_tests(tmp_path / "out")
    (tmp_path / "out" / "summary.md").write_text("mine")
    assert "is left as it is" in prgf("audit", *flags).err
    assert (tmp_path / "out" / "summary.md").read_text() == "mine"


def test_a_profile_takes_a_value_for_a_threat(prgf, files, tmp_path):
    flags = *files.flags[::2], "--threats=brightness,jpeg", "--output_dir=out"
    assert prgf("audit", *flags, "--min_robust_accuracy=brightness:0.7:1,jpeg:0").status == 3
    assert failed_tests(tmp_path / "out") == {
        ("brightness", "robust accuracy at 0.7 is at least 1")
    }
    assert "Gate not passed: brightness" in (tmp_path / "out" / "summary.md").read_text()
    assert prgf("audit", *flags, "--min_robust_accuracy=jpeg:0").status == 0


@given(strategies.just(HOSTILE) | strategies.text("<>&|*_`[]()#!\\~-+=:1. a\n", min_size=1))
def test_users_text_stays_text(text):
    markdown = as_markdown([text, Table(["a"], [[text]])], f"a{text}a")
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(markdown)
    inline = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for children in inline for child in children} <= {"text"}
    shown = text.encode("unicode_escape").decode().replace("\\\\", "\\")
    assert "".join(child.content for child in inline[-1]) == shown.strip()
    blocks = {token.type.partition("_")[0] for token in tokens}
    assert blocks <= {"heading", "paragraph", "inline", "table", "thead", "tbody", "tr", "th", "td"}
    failure = ElementTree.fromstring(as_junit({text: [Condition(text, text, text)]})).find(
        ".//failure"
    )
    assert failure.get("message") == shown


def test_a_release_that_is_worse_below_the_largest_epsilon_is_blocked():
    (images, labels), options = made_up(16), {"epsilons": [0.1, 0.5], "black_box": False}

    def robust(images):
        return (images[:, 0, :, 0] - 0.5) @ np.float32([[-1, 1]] * 6)

    good, worse = (audit(model, images, labels, **options) for model in (robust, fragile()))
    again = copy.deepcopy(good)
    assert [each.summary["curve"][-1]["robust_accuracy"] for each in (good, worse)] == [0, 0]
    assert any(
        "at 0.1 fell from 100.0% to 0.0%" in each
        for each in compare(good, worse)["reasons_to_block"]
    )
    assert (
        compare(good, again)["reasons_to_block"] == compare(worse, good)["reasons_to_block"] == []
    )
    again.summary["reliable"] = False
    (reason,) = compare(good, again)["reasons_to_block"]
    assert reason.startswith("B: the warnings put")
    coarse = audit(fragile(), images, labels, **options | {"epsilons": [0.5]})
    assert "only A has figures at 0.1" in compare(good, coarse)["reasons_to_block"]
    few = audit(robust, images[:4], labels[:4], **options)
    assert "only 4 images" in compare(good, few)["reasons_to_block"][0]


def test_an_attack_that_succeeds_more_often_is_blocked():
    images = random_images(30)
    labels = linear_logits(images / 255).argmax(axis=1)
    weak, strong = (
        attack(linear, images, labels, method="square", max_queries=n, epsilon=0.5)
        for n in (1, 300)
    )
    weak.summary["settings"]["max_queries"] = 300
    assert "the success rate rose" in compare(weak, strong)["reasons_to_block"][0]
    assert not compare(strong, weak)["reasons_to_block"]


def test_equally_good_releases_are_seldom_blocked_however_many_figures_there_are():
    rng = np.random.default_rng(0)

    def significant(tests):
        return [each for each in tests if each.p_value <= significance_level(tests, 0.025)]

    def is_blocked(loss):
        rates = [rng.random((100, 2)) < [0.6, 0.6 - loss * (index == 0)] for index in range(30)]
        ratios = ratio_test("", np.exp(rng.normal(0, 0.3, 100)))
        return bool(significant([*(permutation_test("", pairs) for pairs in rates), ratios]))

    assert np.mean([is_blocked(0) for _ in range(100)]) <= 0.05
    assert all(is_blocked(0.4) for _ in range(10))
    assert not significant([ratio_test("", np.full(100, 0.99))])
    assert significant([ratio_test("", np.full(100, 0.8))])


def test_the_cost_is_that_of_an_attack_whose_queries_are_known(tmp_path):
    def patient(problem):
        """It asks the clean image ten times for each number of its class, and then turns it."""
        for _ in range(10 * problem.label):
            yield Query(problem.image[None])
        yield Query(toward(problem, max(range(5), key=lambda rival: margin_at(problem, rival))))

    def toward(problem, rival):
        slopes = linear_model().get_weights()[0] @ (np.eye(5)[rival] - np.eye(5)[problem.label])
        return problem.project(problem.image + np.sign(slopes).reshape(1, 8, 8, 3))

    def margin_at(problem, rival):
        return problem.margin(linear_logits(toward(problem, rival)))[0]

    options = {"black_box": False, "white_box": False, "checks": False, "max_queries": 100}
    ladder = 1e-6, 16 / 255
    found = audit(
        linear, IMAGES, LABELS, epsilons=ladder, attacks=[patient], output_dir=tmp_path, **options
    )
    assert ladder[0] < RADII.min() and RADII.max() < ladder[1]
    small, large = found.summary["curve"]
    costs = 10 * LABELS + 1
    assert (small["median_queries"], large["median_queries"]) == (None, np.sort(costs)[5])
    assert all(left == np.mean(costs > queries) for queries, left in large["accuracy_by_queries"])
    assert small["accuracy_by_queries"][-1] == [100, 1]
    assert "over 100" in repr(found)
    assert "What it costs an attacker" in (tmp_path / "report.html").read_text()
