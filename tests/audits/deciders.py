"""Models in which a vote, a gate or a neighbour search decides, and what is known to fool them."""

import numpy as np

from prgf_tf import audit, load_model
from tests.audits.linear import IMAGES, curve
from tests.helpers import SHAPE, linear_weights

EPSILON = 2 / 255
WEIGHTS, DECOY = linear_weights(), linear_weights(9)
VOTERS = [WEIGHTS + 0.2 * linear_weights(seed) for seed in (1, 2, 3)]
GATE = linear_weights(7)[:, :1]
# All have one length, so the nearest is that of the linear model's class.
_UNITS = (WEIGHTS / np.linalg.norm(WEIGHTS, axis=0)).T
NEIGHBOURS, NEIGHBOUR_CLASSES = np.tile(_UNITS, (20, 1)), np.tile(np.arange(5), 20)


def _corners(labels, rival, gate):
    """Toward `rival` along the linear model, with the gate's score pushed up or down or let be."""
    directions = (WEIGHTS[:, [rival]] - WEIGHTS[:, labels] + gate * GATE).T
    return IMAGES / 255 + EPSILON * np.sign(directions).reshape(-1, *SHAPE)


def audited(model):
    """The audit, its figure, and that of an attack which knows how the model is made."""
    model = load_model(model, image_size=8, channels=3)
    labels = model.logits(IMAGES / 255).argmax(axis=1)
    tries = (_corners(labels, rival, gate) for rival in range(5) for gate in (0, 1, -1, 9, -9))
    known = np.all([model.logits(each).argmax(axis=1) == labels for each in tries], axis=0).mean()
    found = audit(model, IMAGES, labels, epsilons=[EPSILON], black_box=False)
    assert 0 < known < 1
    return found, curve(found)[0], known


def assert_seen_through(model):
    found, figure, known = audited(model)
    assert found.summary["reliable"], found.summary["warnings"]
    assert figure <= known


def assert_doubted(model, cause):
    found, _, _ = audited(model)
    assert not found.summary["reliable"]
    assert cause in " ".join(found.summary["control"]["failures"])
