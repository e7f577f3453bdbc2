"""`search` finds the backbone that a target is built on."""

import numpy as np
import pytest

from prgf_tf import InputError, attack, audit, evaluate, load_model
from prgf_tf.classifiers.fitting.fit import choose_backbones
from prgf_tf.classifiers.loading import load
from prgf_tf.results.wording import describe_fit
from tests.fitting.models import SIDE, network, pictures
from tests.helpers import records

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

IMAGES = pictures(8)
PLUS = {"method": "prgf_plus", "norm": "linf", "epsilon": 0.03, "max_queries": 4, "checks": False}


@pytest.fixture(scope="module")
def backbones(tmp_path_factory):
    paths = [str(tmp_path_factory.mktemp("backbones") / f"{seed}.keras") for seed in range(2)]
    for seed, path in enumerate(paths):
        network(body_seed=seed).save(path)
    return paths


@pytest.fixture(autouse=True)
def built_in(backbones, monkeypatch):
    monkeypatch.setattr(load, "BACKBONE", backbones[0])
    monkeypatch.setattr(load, "backbone_side", lambda shape: SIDE)
    monkeypatch.setattr(load, "SEARCHED", ("auto", backbones[1]))


def test_it_does_what_naming_the_backbone_does_for_the_same_queries(backbones, tmp_path):
    target = load_model(network(5, head_seed=1, body_seed=1))
    np.savez(archive := tmp_path / "images.npz", images=IMAGES)
    found = evaluate(target, archive, surrogates="search", output_dir=tmp_path / "out", **PLUS)
    named = attack(target, IMAGES, surrogates=backbones[1], **PLUS)
    fit = found.summary["fit"]
    assert [each["kept"] for each in fit["backbones"]] == [False, True]
    assert fit["evaluations"] == named.summary["fit"]["evaluations"]
    assert [r | {"output": None} for r in records(found)] == [
        r | {"output": None} for r in records(named)
    ]
    assert f"{backbones[1]} 1.00 (kept)" in describe_fit(fit)[0]
    assert not found.summary["warnings"]
    with pytest.raises(InputError, match="other surrogate weights"):
        evaluate(
            target, archive, surrogates=["auto", backbones[1]], output_dir=found.folder, **PLUS
        )


def test_it_stays_with_auto_unless_another_is_clearly_better():
    assert choose_backbones([1.1, 1, 1.08, 1.26]) == [True, False, False, False]
    assert choose_backbones([2.2, 1, 1.1, 2.4]) == [False, True, True, False]


def test_an_audit_names_it_where_auto_explains_little():
    weights = np.random.default_rng(0).normal(size=(SIDE * SIDE * 3, 4))

    def said(model):
        options = {"epsilons": [0.001], "attacks": ["prgf_plus"], "max_queries": 2, "checks": False}
        summary = audit(model, IMAGES, surrogates="auto", white_box=False, **options).summary
        return [text for text in summary["warnings"] if "--surrogates=search" in text]

    assert said(lambda batch: np.sin(batch.reshape(len(batch), -1) @ weights))
    assert not said(network(5, head_seed=1))
