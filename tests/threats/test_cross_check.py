"""A weak search for ℓ1, pixels or patches is made up for, or its figure is unreliable."""

import importlib

import numpy as np
import pytest

from prgf_tf import audit
from tests.audits.linear import curve
from tests.threats import closed_forms
from tests.threats.closed_forms import smallest_sizes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = np.tile(closed_forms.IMAGES, (2, 1, 1, 1))
SEARCHES = {"l1": "sparse_ascent", "pixels": "screen_and_refine", "patch": "screen_and_refine"}
LADDERS = {"l1": [1, 3], "pixels": [1, 2], "patch": [1, 2]}
every_threat = pytest.mark.parametrize("threat", SEARCHES)


def weaken(monkeypatch, threat, prefix=""):
    """The search still finds the control's planted examples, but none in the audit itself."""
    name = SEARCHES[threat]
    module = importlib.import_module(f"prgf_tf.attacks.white_box.{name}")
    search = getattr(module, prefix + name)

    def weak(problem):
        if "search" in problem.plan.settings.without:
            yield from search(problem)
        return {}

    monkeypatch.setattr(module, prefix + name, weak)
    monkeypatch.setattr(module, "_LONGER_FACTOR", 1)  # a linear model needs no more


@every_threat
def test_a_longer_search_makes_up_for_a_weak_one(target, threat, monkeypatch, tmp_path):
    weaken(monkeypatch, threat)
    exact, ladder = smallest_sizes(IMAGES, threat), LADDERS[threat]
    options = {"threat": threat, "epsilons": ladder, "black_box": False, "output_dir": tmp_path}
    found = audit(target, IMAGES, **options)
    control, falls = found.summary["control"], exact <= ladder[-1]
    assert curve(found) == [np.mean(exact > epsilon) for epsilon in ladder]
    assert control["second_opinions"] == len(IMAGES)
    assert control["caught"] == control["recovered"] == falls.sum() > 3
    distances = np.array([result.distance or np.inf for result in found.results])
    np.testing.assert_allclose(distances[falls], exact[falls], rtol=2e-3)

    stages = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*/*/results.jsonl")}
    assert audit(target, IMAGES, **options).summary["control"] == control
    assert stages == {path: path.stat().st_mtime_ns for path in stages}


@every_threat
def test_a_search_that_stays_weak_is_unreliable(target, threat, monkeypatch):
    weaken(monkeypatch, threat)
    weaken(monkeypatch, threat, "longer_")
    found = audit(target, IMAGES, threat=threat, epsilons=LADDERS[threat], black_box=False)
    assert "independent attacks fooled" in found.summary["control"]["failures"][0]
    assert not found.summary["reliable"]
    assert "sparse_pgd" in {r.white_box.attack for r in found.results if r.white_box}
