"""Models that return only their best classes."""

import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, attack, audit, evaluate, load_model
from prgf_tf.core.goal import Untargeted
from prgf_tf.core.objective import Objective
from prgf_tf.data.class_names import CIFAR10
from tests import helpers
from tests.helpers import linear_logits, linear_model, linear_weights, random_images, softmax
from tests.loading.serving.servers import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BATCH = (random_images(6) / 255).astype("f")
NAMES = np.array(CIFAR10)


def best(images, k=3, classes=10, probabilities=False):
    logits = linear_logits(images, classes=classes)
    order = np.argsort(-logits)[:, :k]
    return order, np.take_along_axis(softmax(logits) if probabilities else logits, order, 1)


def rows(images, entry, **options):
    return [
        [*map(entry, NAMES[c].tolist(), s.tolist())]
        for c, s in zip(*best(images, **options), strict=True)
    ]


FORMS = {
    "dict": lambda x: dict(zip(("classes", "scores"), best(x), strict=True)),
    "tuple": lambda x: best(x, probabilities=True)[::-1],
    "tf.math.top_k": lambda x: tf.math.top_k(linear_logits(x, classes=10), 3),
    "rising": lambda x: tuple(table[:, ::-1] for table in best(x)),
    "unsorted": lambda x: tuple(table[:, [1, 0, 2]] for table in best(x)),
    "names": lambda x: {"labels": NAMES[best(x)[0]], "scores": best(x)[1]},
    "numbers as text": lambda x: {"labels": best(x)[0].astype("S"), "scores": best(x)[1]},
    "numbers as floats": lambda x: {"classes": best(x)[0].astype("f"), "values": best(x)[1]},
    "pairs": lambda x: rows(x, lambda name, score: (name, score)),
    "records": lambda x: rows(x, lambda n, s: {"label": n, "score": s}, probabilities=True),
    "scores by name": lambda x: [dict(row) for row in rows(x, lambda name, score: (name, score))],
}


def assert_knows_the_best(model, k=3):
    logits, (order, scores) = model.logits(BATCH), best(BATCH, k)
    np.testing.assert_array_equal(np.argsort(-logits)[:, :k], order)
    np.testing.assert_allclose(
        np.diff(np.take_along_axis(logits, order, 1)), np.diff(scores), atol=1e-3
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_list(form):
    model = load_model(FORMS[form])
    assert_knows_the_best(model)
    assert (model.num_classes, model.format.listed) == (10, 3)


@pytest.mark.parametrize("protocol", ["rest", "grpc", None])
@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("batch", [None, 4])
def test_saved_and_served_lists(protocol, by_name, batch, tmp_path):
    @tf.function(input_signature=[tf.TensorSpec([batch, 8, 8, 3])])
    def serve(x):
        logits = (tf.reshape(x, [-1, 192]) - 0.5) @ linear_weights(classes=10)
        scores, classes = tf.math.top_k(tf.nn.softmax(logits), 3)
        return {"scores": scores, "classes": tf.gather(CIFAR10, classes) if by_name else classes}

    tf.saved_model.save(tf.Module(), str(tmp_path / "served" / "1"), serve)
    with serving(protocol or "rest", None, tmp_path) as server:
        assert_knows_the_best(load_model(server.address if protocol else tmp_path / "served"))


@pytest.mark.parametrize("method", ["rgf", "square", "prgf_ga"])
def test_the_best_two_give_the_margin_and_so_the_same_attack(method):
    surrogate = load_model(linear_model(classes=7, noise=1.0))
    options = {"surrogates": surrogate, "method": method, "max_queries": 300, "epsilon": 0.4}
    listed = attack(lambda x: best(x, 2, classes=7), BATCH, **options)
    whole = attack(lambda x: linear_logits(x, classes=7), BATCH, **options)
    assert helpers.records(listed) == helpers.records(whole)
    assert listed.summary["reliable"]
    assert [check["name"] for check in listed.summary["checks"]] == ["top_k"]


@pytest.mark.parametrize("k", [2, 5])
def test_prgf_plus_among_many_classes(k):
    model = load_model(lambda x: best(x, k, classes=300, probabilities=True), num_classes=300)
    run = attack(model, BATCH, method="prgf_plus", max_queries=300)
    after = linear_logits([result.adversarial for result in run.results], classes=300)
    assert (after.argmax(axis=1) != best(BATCH, classes=300)[0][:, 0]).all()


def test_unlisted_classes_do_not_count_in_the_cross_entropy():
    logits = load_model(lambda x: best(x, 3, classes=300), num_classes=300).logits(BATCH)[0]
    scores = best(BATCH, 3, classes=300)[1][0]
    loss = Objective(Untargeted(), int(logits.argmax()), "ce", top_k=3).loss(logits)
    assert loss == pytest.approx(-np.log(softmax(scores)[0]))


def test_what_a_list_rules_out(target):
    model = load_model(FORMS["dict"])
    with pytest.raises(InputError, match="--target_class.*best 3 classes"):
        attack(model, BATCH, method="rgf", target_class=1)
    with pytest.raises(InputError, match="no gradient: it returns a list"):
        attack(target, BATCH, surrogates=model)
    found = audit(model, BATCH, epsilons=[0.05], max_queries=100).summary
    assert found["curve"][0]["white_box_accuracy"] is None
    assert found["curve"][0]["robust_accuracy"] == 0


def test_a_sorted_list_of_all_classes_rules_nothing_out():
    run = attack(lambda x: best(x, 5, classes=5), BATCH, method="rgf", target_class=0, epsilon=3)
    assert run.summary["success_rate"] == 1


def test_unknown_names_and_numbers_ask_for_a_card():
    names = np.array([f"part {letter}" for letter in "jihgfedcba"])

    def by_name(images):
        return names[best(images)[0]], best(images)[1]

    with pytest.raises(InputError, match="such as 'part a'.*`class_names`"):
        load_model(by_name).logits(BATCH)
    assert_knows_the_best(load_model(by_name, class_names=names.tolist()))
    with pytest.raises(InputError, match="listed class 9.*`num_classes`"):
        load_model(FORMS["dict"], num_classes=8).logits(np.tile(random_images(40) / 255, 1))
    with pytest.raises(InputError, match="label 12 is out of range.*`num_classes`"):
        attack(FORMS["dict"], BATCH, [12] * 6, method="rgf")


@pytest.mark.parametrize(
    "beside",
    [
        lambda z: np.tile(list("abcde"), (len(z), 1)),
        lambda z: np.argsort(-z),
        lambda z: (z > 0).astype(int),
    ],
    ids=["names in class order", "a ranking", "decisions"],
)
def test_scores_in_class_order_stay_so_whatever_is_beside_them(beside):
    model = load_model(lambda x: {"scores": linear_logits(x), "classes": beside(linear_logits(x))})
    np.testing.assert_array_equal(model.logits(BATCH), linear_logits(BATCH))


def test_one_output_and_its_decision_are_two_classes():
    def model(images):
        logit = linear_logits(images, classes=1)[:, 0]
        return {"scores": 1 / (1 + np.exp(-logit)), "label": (logit > 0).astype(int)}

    logits = load_model(model).logits(BATCH)
    np.testing.assert_allclose(np.diff(logits), linear_logits(BATCH, classes=1), atol=1e-4)


@helpers.needs_shared
@pytest.mark.parametrize("k", [2, 5])
def test_a_trained_models_list_raises_no_alarm(k):
    whole = load_model(helpers.CIFAR_MODELS / "resnet20.keras")
    model = load_model(lambda x: tf.math.top_k(softmax(whole.logits(x)), k), image_size=32)
    summary = evaluate(model, helpers.CIFAR_IMAGES, number_images=8, method="prgf_plus").summary
    assert (summary["reliable"], summary["success_rate"]) == (True, 1)
    assert not helpers.failed(helpers.checked(model, helpers.reference_images("cifar10")[0]))
