"""The closed form for a linear model with one residual block."""

from dataclasses import replace

import numpy as np

from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.core.requests import SurrogateGradient
from tests.helpers import SHAPE, linear_weights, random_images


def assert_branch_is_damped(model, kernel, by=0.6):
    """The second of three rows has no view, and so the model's own gradient."""
    model.prepare(SHAPE)
    points = random_images(3).reshape(3, -1).astype("f") / 255
    views = np.float32([[0, 0, 1, 1], [0, 0, 0, 0], [0, 0, 1, 1]])
    request = replace(SurrogateGradient.linear(points, np.eye(5)[[1, 1, 1]]), views=views)
    gradients, _ = gradient_graph([model], SHAPE, False, 0.2)(*vars(request).values())
    expected = [linear_weights() @ (np.eye(5) + share * kernel)[:, 1] for share in (by, 1, by)]
    np.testing.assert_allclose(gradients[:, 0], expected, atol=1e-3)
