"""Square and GFCS leave the margin for cross-entropy when they have a class to reach."""

import numpy as np
import pytest

from prgf_tf import attack
from prgf_tf.engine.diagnostics import cosine
from tests.helpers import linear_logits, linear_model, linear_weights, random_images, softmax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = 64 + random_images(1) // 2


@pytest.mark.parametrize("loss", [None, "cw"])
def test_a_targeted_gfcs_step_follows_the_gradient_of_its_loss(loss):
    logits, model = linear_logits(IMAGES / 255), linear_model()
    aim = int(logits.argmin())
    options = {"method": "gfcs", "epsilon": 0.01, "max_queries": 1, "checks": False}
    run = attack(model, IMAGES, surrogates=model, target_class=aim, loss=loss, **options)
    others = np.eye(5)[logits.argmax()] if loss else softmax(logits)[0]
    expected = linear_weights() @ (np.eye(5)[aim] - others)
    assert cosine((run.results[0].adversarial - IMAGES[0] / 255).ravel(), expected) > 0.9999


@pytest.mark.parametrize(("target_class", "loss"), [(None, "cw"), (0, "ce")])
def test_squares_loss_is_that_of_its_authors(target_class, loss):
    run = attack(linear_model(), IMAGES, method="square", target_class=target_class, max_queries=2)
    assert run.summary["settings"]["loss"] == loss
