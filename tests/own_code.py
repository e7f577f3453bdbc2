"""An attack, a threat and a goal as a user would write them, with public names only."""

import numpy as np

import prgf_tf


def random_signs(problem):
    while True:
        steps = problem.epsilon * problem.rng.choice([-1, 1], (8, *problem.image.shape))
        yield prgf_tf.Query(problem.project(problem.image + steps))


def one_by_one(problem):
    """Flips each value to the better end of its range, which is exact for two linear classes."""
    point, best = problem.image, problem.margin(problem.logits)
    for index in np.ndindex(point.shape):
        pair = np.stack([point, point])
        pair[(slice(None), *index)] += [1, -1]
        pair = problem.project(pair)
        margins = problem.margin((yield prgf_tf.Query(pair)))
        if margins.max() > best:
            point, best = pair[margins.argmax()], margins.max()


def divides_by_zero(problem):
    yield prgf_tf.Query(problem.image[None])
    problem.epsilon / 0


class RedOnly(prgf_tf.Threat):
    def size(self, changes):
        return np.where(
            changes[..., 1:].any(axis=(1, 2, 3)), np.inf, abs(changes).max(axis=(1, 2, 3))
        )

    def project(self, changes, epsilon):
        return (changes * np.float32([1, 0, 0])).clip(-epsilon, epsilon)

    def steepest(self, gradients):
        return np.sign(gradients) * np.float32([1, 0, 0])


class BehindTheNextClass(prgf_tf.Goal):
    def margin(self, logits, label):
        return logits[..., (label + 1) % logits.shape[-1]] - logits[..., label]
