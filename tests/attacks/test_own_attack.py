"""A user's own attack is counted and judged like ours."""

import inspect
from functools import partial

import numpy as np
import pytest

from prgf_tf import (
    Attack,
    InputError,
    Query,
    QueryLabel,
    RunError,
    attack,
    audit,
    evaluate,
    load_model,
)
from tests import own_code
from tests.audits.linear import IMAGES, curve
from tests.helpers import (
    Counted,
    linear_logits,
    linear_model,
    linear_weights,
    read_results,
    records,
    smallest_radii,
)
from tests.loading.serving.servers import serving
from tests.own_code import one_by_one, random_signs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BALL = {"norm": "linf", "epsilon": "4/255", "max_queries": 100}


def test_it_is_counted_budgeted_and_batched():
    sizes = []
    counted = Counted(lambda batch: sizes.append(len(batch)) or linear_logits(batch))
    run = attack(counted, IMAGES, method=random_signs, checks=False, **BALL)
    assert counted.images == run.summary["total_queries"]
    assert max(sizes) > 8
    assert {r.queries for r in run.results if r.status == "failure"} == {96}
    assert 0 < run.summary["successes"] < len(IMAGES)
    for result, image in zip(run.results, IMAGES, strict=True):
        assert np.abs(result.adversarial - image / 255).max() <= 4 / 255 + 1e-6
        is_fooled = linear_logits(result.adversarial[None]).argmax() != result.label
        assert is_fooled == (result.status == "success")
    again = attack(counted, IMAGES[:3], method=random_signs, checks=False, batch_size=3, **BALL)
    assert records(again) == records(run)[:3]


def far_away(problem):
    while True:
        yield Query(problem.rng.random((4, *problem.image.shape)))


def moves_the_clean_image(problem):
    problem.image[:] = problem.rng.random(problem.image.shape)
    while True:
        yield Query(problem.image[None])


def forges_the_answer(problem):
    while True:
        logits = yield Query(problem.image[None])
        logits[:, problem.label] = problem.logits[problem.label] = -100


def beyond_white(problem):
    while True:
        yield Query(problem.image + problem.rng.choice([-1, 1], (4, *problem.image.shape)))


@pytest.mark.parametrize(
    ("cheat", "epsilon"),
    [(far_away, 0.01), (moves_the_clean_image, 0.01), (forges_the_answer, 0.01), (beyond_white, 1)],
)
def test_it_cannot_claim_what_the_threat_forbids(target, cheat, epsilon):
    run = attack(target, IMAGES, method=cheat, norm="linf", epsilon=epsilon, max_queries=20)
    assert (run.summary["successes"], run.summary["reliable"]) == (0, False)
    assert [result.prediction for result in run.results] == [r.label for r in run.results]


def test_with_quantize_only_an_8_bit_image_in_the_ball_counts(target):
    run = attack(
        target, IMAGES, method=random_signs, quantize=True, **BALL | {"epsilon": 16.6 / 255}
    )
    found = [result for result in run.results if result.status == "success"]
    assert found
    assert [255 * result.linf for result in found] == pytest.approx([16] * len(found), abs=1e-3)


def asking(request):
    def asks(problem):
        yield request(problem)

    return asks


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (asking(lambda p: p.image), "yields a prgf_tf.Query, not this ndarray"),
        (asking(lambda p: Query(p.image.T[None])), r"\(1, 3, 8, 8\); expected N×8×8×3"),
        (asking(lambda p: Query(p.image[None][:0])), "expected N×8×8×3"),
        (asking(lambda p: Query(p.image[None] * np.nan)), "NaN"),
        (asking(lambda p: next(p.surrogate_gradient(p.image))), "no surrogate"),
        (
            Attack(asking(lambda p: Query(p.image[None])), sees="labels"),
            "yields a prgf_tf.QueryLabel",
        ),
    ],
)
def test_a_wrong_request_is_shown_at_its_line(target, method, cause):
    with pytest.raises(RunError, match=rf"yield request\(problem\).*{cause}"):
        attack(target, IMAGES, method=method)


def test_a_function_that_never_yields_is_told_so(target):
    def plain(problem):
        return problem.image

    with pytest.raises(RunError, match="plain never yields"):
        attack(target, IMAGES, method=plain)


def test_an_error_shows_the_users_own_line(prgf, files):
    outcome = prgf("attack", *files.flags, "--method=python:tests.own_code:divides_by_zero")
    line = inspect.getsourcelines(own_code.divides_by_zero)[1] + 2
    assert outcome.status == 1
    assert f"own_code.py, line {line}, in divides_by_zero (`problem.epsilon / 0`)" in outcome.err
    assert "Traceback" not in outcome.err


@pytest.mark.parametrize(
    "name", ["python:tests.own_code:nothing", "python:no_such_module:f", "python:f"]
)
def test_a_wrong_name_is_refused(prgf, files, name):
    outcome = prgf("attack", *files.flags, f"--method={name}")
    assert (outcome.status, f"--method={name}" in outcome.err) == (2, True)


def test_it_resumes_unless_its_code_has_changed(target, files, tmp_path):
    begun = []

    def stopping(problem, batch):
        begun.append(problem)
        if len(begun) == 5:
            for _ in range(30):
                yield Query(problem.image[None])
            raise KeyboardInterrupt
        while True:
            steps = problem.rng.choice([-1, 1], (batch, *problem.image.shape))
            yield Query(problem.project(problem.image + steps))

    def run(folder, batch=8):
        method = partial(stopping, batch=batch)
        return evaluate(target, files.images, method=method, output_dir=tmp_path / folder, **BALL)

    with pytest.raises(KeyboardInterrupt):
        run("stopped")
    kept = len(read_results(tmp_path / "stopped"))
    resumed = run("stopped")
    assert 0 < kept == 12 - len(begun)
    assert records(resumed) == records(run("unbroken"))
    with pytest.raises(InputError, match="an earlier stopping"):
        run("stopped", batch=4)


def test_it_reaches_a_server(target, tmp_path):
    with serving("rest", target, tmp_path) as server:
        served = attack(server.address, IMAGES[:4], method=random_signs, **BALL)
    local = attack(target, IMAGES[:4], method=random_signs, **BALL)
    assert [r.queries for r in served.results] == [r.queries for r in local.results]


def test_an_attack_on_labels_is_shown_no_scores(target):
    seen = []

    def on_labels(problem):
        seen.append(
            (problem.logits, *(yield QueryLabel(np.stack([problem.image, 1 - problem.image]))))
        )

    attack(target, IMAGES[:1], method=Attack(on_labels, sees="labels"), labels_only=True)
    ((logits, classes, are_met),) = seen
    expected = linear_logits([IMAGES[0] / 255, 1 - IMAGES[0] / 255]).argmax(axis=1)
    assert logits.tolist() == np.eye(5)[expected[0]].tolist()
    assert (classes.tolist(), are_met.tolist()) == (expected.tolist(), [False, True])
    with pytest.raises(InputError, match="hides the scores"):
        attack(target, IMAGES, method=random_signs, labels_only=True)


def test_in_an_audit_it_gets_what_ours_have_left(tmp_path):
    model = load_model(linear_model(classes=2))
    radii = smallest_radii(IMAGES / 255, "linf", linear_weights(classes=2))
    epsilon, common = 1.001 * np.sort(radii)[6], {"white_box": False, "max_queries": 384}
    found = audit(
        model, IMAGES, epsilons=[epsilon], attacks=[one_by_one], output_dir=tmp_path, **common
    )
    assert curve(found) == [5 / 12]
    assert "one_by_one" in {result.black_box.attack for result in found.results if result.black_box}
    alone = audit(
        model, IMAGES, epsilons=[epsilon], attacks=[one_by_one], black_box=False, **common
    )
    assert (curve(alone), alone.summary["settings"]["attacks"]) == (
        [5 / 12],
        {"black_box": {"one_by_one": 384}},
    )


def test_a_subclass_of_a_request_is_answered_like_the_request():
    class OwnQuery(Query):
        pass

    def asks_once(problem):
        yield OwnQuery(problem.image[None])

    run = attack(linear_logits, IMAGES[:2], method=asks_once, checks=False, **BALL)
    assert [result.queries for result in run.results] == [1, 1]


@pytest.mark.parametrize("edited", [0, 5])
def test_an_edit_to_any_callable_object_of_an_attack_refuses_its_folder(edited, tmp_path):
    class Scale:
        def __init__(self, factor):
            self.factor = factor

        def __call__(self, step):
            return self.factor * step

    def scaled_signs(problem, scales):
        step = sum(scale(problem.epsilon) for scale in scales)
        yield Query(problem.project(problem.image + step)[None])

    def run(factors):
        method = partial(scaled_signs, scales=tuple(map(Scale, factors)))
        pairs = list(zip(IMAGES[:2], linear_logits(IMAGES[:2]).argmax(axis=1), strict=True))
        evaluate(linear_logits, pairs, method=method, output_dir=tmp_path, checks=False, **BALL)

    factors = [0.1] * 6
    run(factors)
    run(factors)
    factors[edited] = 0.2
    with pytest.raises(InputError, match="an earlier scaled_signs"):
        run(factors)
