"""A backbone guides an attack on a target with other classes."""

import json

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from prgf_tf import Settings, attack, audit, evaluate, load_model
from prgf_tf.classifiers.fitting.surrogate import with_heads
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.loading import load
from prgf_tf.core.requests import SurrogateGradient
from prgf_tf.engine.diagnostics import cosine
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.auditing import plan
from tests.fitting.models import OWN_CLASSES, SIDE, network, pictures
from tests.helpers import SHARED, Counted, needs_shared, records, softmax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

IMAGES, LARGE = pictures(24), (66, 66, 3)
PLUS = {"method": "prgf_plus", "norm": "linf", "epsilon": 0.03, "max_queries": 6}


@pytest.fixture(scope="module")
def backbone():
    return load_model(network())


@pytest.fixture(scope="module")
def five():
    return load_model(network(5, head_seed=1))


@pytest.fixture
def auto(tmp_path, monkeypatch):
    """`auto` stands for the small network, which takes any size."""
    model = network(shape=LARGE)
    any_size = tf.keras.Sequential([tf.keras.Input((None, None, 3)), *model.layers[1:]])
    any_size.save(path := tmp_path / "backbone.keras")
    monkeypatch.setattr(load, "BACKBONE", str(path))
    return path


def best_three(logits):
    classes = np.argsort(-logits)[:, :3]
    return {"classes": classes, "scores": np.take_along_axis(softmax(logits), classes, 1)}


@pytest.mark.parametrize(
    ("classes", "shape", "reply"),
    [
        (5, (SIDE, SIDE, 3), np.asarray),
        (5, (SIDE, SIDE, 3), softmax),
        (1, (SIDE, SIDE, 3), lambda logits: 1 / (1 + np.exp(-logits))),
        (5, (SIDE, SIDE, 3), best_three),
        (30, (SIDE, SIDE, 1), np.asarray),
        (5, (SIDE, SIDE + 2, 3), np.asarray),
    ],
    ids=["logits", "probabilities", "sigmoid", "top-3", "grey", "non-square"],
)
def test_the_fitted_gradient_is_near_the_targets(backbone, classes, shape, reply):
    model, images = network(classes, 1, shape), pictures(24, shape)
    target = load_model(lambda x: reply(model(x).numpy()), num_classes=max(classes, 2))
    job = plan_job(Inputs(target, images, surrogates=backbone, checks=False), Settings())
    point = tf.constant(images[:1] / np.float32(255))
    with tf.GradientTape() as tape:
        tape.watch(point)
        logits = tf.pad(model(point)[0], [[int(classes == 1), 0]])
        candidate_class, label = np.argsort(logits)[-2:]
        lead = logits[candidate_class] - logits[label]
    weights = np.eye(len(logits))[candidate_class] - np.eye(len(logits))[label]
    request = SurrogateGradient.linear(point.numpy().reshape(1, -1), weights)
    fitted = with_heads(job.surrogates_with_heads())
    weights_on_features = np.zeros((1, len(fitted[0].head.weights)), "f")
    found, _ = gradient_graph(fitted, shape, False)(
        *[*vars(request).values()][:-1], weights_on_features
    )
    assert cosine(found, tape.gradient(lead, point)) > (0.6 if shape[0] == shape[1] else 0.4)


def test_it_fools_what_no_surrogate_does_and_its_price_is_counted(backbone, five):
    counted = Counted(five.logits)
    run = attack(counted, IMAGES, surrogates=backbone, **PLUS)
    alone = attack(five, IMAGES, **PLUS)
    assert run.summary["successes"] > 2 * alone.summary["successes"] + 2
    assert run.summary["total_queries"] == counted.images
    assert run.summary["fit"]["evaluations"] == 16 * len(IMAGES)
    assert alone.summary["fit"] is None


def test_the_papers_method_gains_from_it(backbone, five):
    def spent(method):
        run = attack(five, IMAGES, surrogates=backbone, method=method, max_queries=600)
        return sum(result.queries for result in run.results)

    assert spent("prgf_ga") < 0.5 * spent("rgf")


def test_results_depend_on_neither_batches_nor_stops(backbone, five, tmp_path):
    np.save(images := tmp_path / "images.npy", IMAGES)
    options = {**PLUS, "surrogates": backbone, "number_images": 8, "max_queries": 20, "trace": True}
    whole = evaluate(five, images, output_dir=tmp_path / "run", **options)
    assert whole.summary["fit"]["evaluations"] == 16 * len(IMAGES)  # the others serve too
    lines = (results := tmp_path / "run" / "results.jsonl").read_text().splitlines(True)
    results.write_text("".join(lines[:3]))
    again = evaluate(five, images, output_dir=tmp_path / "run", batch_size=2, **options)
    for resumed, unbroken in zip(again.results, whole.results, strict=True):
        assert (resumed.status, resumed.queries) == (unbroken.status, unbroken.queries)
        # TensorFlow rounds a dense layer as tiny as these by the size of the batch.
        np.testing.assert_allclose(resumed.trace, unbroken.trace, rtol=1e-4)
    np.save(images, np.concatenate([IMAGES[:8], IMAGES[:8]]))
    with pytest.raises(Exception, match="other fitting images"):
        evaluate(five, images, output_dir=tmp_path / "run", **options)


def test_the_backbones_own_classes_are_recognised(auto):
    model, images = network(shape=LARGE), pictures(24, LARGE)

    def fit(columns):
        run = attack(lambda x: model(x).numpy()[:, columns], images, surrogates="auto", **PLUS)
        return run.summary["fit"]["evaluations"], run.summary["fit"]["backbones"][0]

    evaluations, found = fit(np.arange(OWN_CLASSES))
    assert (evaluations, found["head"]) == (24, "own")
    assert fit([7, 2, 11])[1]["explained"] > 0.8


def test_a_useless_fit_ends_early_and_changes_no_result(backbone):
    weights = np.random.default_rng(0).normal(size=(SIDE * SIDE * 3, 4))

    def erratic(batch):
        return np.sin(20 * batch.reshape(len(batch), -1).astype(float) @ weights)

    options = {**PLUS, "checks": False, "epsilon": 1e-4}
    run = attack(erratic, pictures(100), surrogates=backbone, **options)
    assert run.summary["fit"]["evaluations"] == 96
    assert "useless_fit" in run.summary["warnings"][-1]
    assert records(run) == records(attack(erratic, pictures(100), **options))


def test_an_audit_of_large_images_fits_one_unless_it_is_told_not_to(auto, prgf, tmp_path):
    network(5, 1, LARGE).save(tmp_path / "target.keras")
    (tmp_path / "images").mkdir()
    for index, image in enumerate(pictures(6, LARGE)):
        Image.fromarray(image).save(tmp_path / "images" / f"{index}.png")
    flags = "--model=target.keras", "--nowhite_box", "--max_queries=12", "--epsilons=8/255"

    def audited(folder, *more):
        done = prgf("audit", *flags, f"--output_dir={folder}", *more)
        assert done.status == 0
        return " ".join(done.out.split()), json.loads(
            (tmp_path / folder / "audit.json").read_text()
        )

    said, fitted = audited("fitted")
    assert "as a backbone" in said
    assert "Fitting took 96 evaluations" in said
    assert "Fitting took 96" in (tmp_path / "fitted" / "report.html").read_text()
    assert audited("fitted")[1]["fit"] == fitted["fit"]
    plain = audited("plain", "--surrogates=none")[1]
    assert (plain["fit"], plain["settings"]["surrogates"]) == (None, [])
    assert fitted["curve"][0]["robust_accuracy"] < plain["curve"][0]["robust_accuracy"]
    assert audited("plain")[1]["curve"] == plain["curve"]  # as a folder of an earlier release
    auto.unlink()
    offline = audited("offline")[1]
    assert offline["curve"] == plain["curve"]
    assert {"name": "no_backbone", "undermines": False}.items() <= offline["checks"][0].items()


def test_an_audit_loads_it_only_when_the_black_box_attacks_begin(auto, monkeypatch):
    model, images = load_model(network(5, 1, LARGE)), pictures(3, LARGE)
    load, asked_before_loading = plan.load_surrogates, []

    def noting(*arguments):
        asked_before_loading.append(model.evaluations)
        return load(*arguments)

    monkeypatch.setattr(plan, "load_surrogates", noting)
    audit(model, images, epsilons=[8 / 255], black_box=False)
    white_box_alone = model.evaluations
    late = audit(model, images, epsilons=[8 / 255], max_queries=12)
    assert asked_before_loading == [pytest.approx(2 * white_box_alone, rel=0.05)]
    early = audit(model, images, surrogates="auto", epsilons=[8 / 255], max_queries=12)
    assert late.summary["fit"] and late.results == early.results
    assert all(late.summary[key] == early.summary[key] for key in ("fit", "settings", "warnings"))


def test_an_audit_of_small_images_pays_nothing_for_it(auto, five):
    found = audit(five, IMAGES[:2], epsilons=[0.01], max_queries=10, white_box=False)
    assert (found.summary["fit"], found.summary["settings"]["surrogates"]) == (None, [])


@needs_shared
@pytest.mark.usefixtures("hub")
def test_the_real_backbone_guides_an_attack_on_a_few_classes_of_another_network():
    model, chosen = load_model(SHARED / "models/imagenet/mobilenet_v2.keras"), [949, 7, 417, 281]
    images = np.array(
        [
            np.asarray(Image.open(f).convert("RGB").resize((224, 224)))
            for f in sorted((SHARED / "data/imagenet").glob("*.png"))[50:60]
        ]
    )
    run = attack(
        lambda x: model.logits(x)[:, chosen],
        images,
        surrogates="auto",
        method="prgf_plus",
        max_queries=2,
        checks=False,
    )
    assert run.summary["fit"]["backbones"][0]["explained"] > 0.3
    assert run.summary["successes"] >= 8
