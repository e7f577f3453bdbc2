"""Takes the surrogates' gradients for `prgf_plus` and `prgf_label`, and weighs them by trust.

Gradients are taken on random views of the image, so that they transfer better. A surrogate is
trusted as far as its logits have moved like the target's. Nothing here costs a query.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from prgf_tf.attacks.priors.sphere import Sphere, unit
from prgf_tf.attacks.priors.views import RandomViews
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient, SurrogateLogits

_TOP_CLASSES = 10  # the highest classes, whose logits are compared and given random weights
_MARGIN_SHARPNESS = 1.5  # in the soft maximum, classes a logit or two behind still count
_RANDOM_WEIGHT_FLOOR = 0.1  # lets a top class get a random weight even if the margin ignores it

_MOMENTUM = 0.3  # the share of the last direction that the next transfer step keeps
_STEP_DECAY = 0.7  # transfer steps shrink linearly, by this share over a whole run

_FULL_TRUST_COSINE = 0.6  # a surrogate whose mean cosine reaches this is trusted fully
_COSINE_DECAY = 0.9  # older cosines fade by this factor, so that trust follows the recent queries
_TRUST_FLOOR = 0.05  # adding this to each trust keeps every surrogate's weight above zero

# Given N×D points, such a function builds the request for the gradients that are wanted there.
GradientRequestFactory = Callable[[np.ndarray], SurrogateGradient]


class SurrogateEnsemble:
    """Represents all surrogates of one image's attack. Run `initialise` before anything else.

    Attributes:
        uses_views: Whether gradients are taken on random views, or else on the exact image.
        clean_logits: The surrogates' logits for the clean image, as surrogates×classes.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._views = RandomViews(problem)
        self.uses_views = "views" not in problem.plan.settings.without
        self.clean_logits = np.zeros(0)
        # A target with top-k replies has real scores for only that many classes.
        scored_classes = np.argsort(-problem.start.logits)[: problem.objective.top_k]
        self._top_classes = scored_classes[:_TOP_CLASSES]
        # Each surrogate starts as if one comparison had shown perfect agreement.
        self._cosine_sums = np.ones(1)
        self._comparisons = 1.0

    def initialise(self) -> Asking[None]:
        """Gets the surrogates' clean logits, and allows mirrored views if those keep the class."""
        problem = self._problem
        clean = problem.ball.center
        mirrored = clean.reshape(problem.plan.shape)[:, ::-1].ravel()
        self.clean_logits, mirrored_logits = yield from self._logits_at(np.stack([clean, mirrored]))
        mirrored_classes = mirrored_logits.argmax(axis=1)
        is_unchanged = mirrored_classes == self.clean_logits.argmax(axis=1)
        is_correct = mirrored_classes == problem.objective.label
        if (is_unchanged | is_correct).any():
            self._views.allow_mirroring()

    @property
    def count(self) -> int:
        """The number of surrogates."""
        return len(self.clean_logits)

    @property
    def trust(self) -> np.ndarray:
        """How far each surrogate can be trusted, from 0 to 1."""
        return (self._cosine_sums / self._comparisons / _FULL_TRUST_COSINE).clip(0, 1)

    def update_trust(self, image: np.ndarray, target_logits: np.ndarray) -> Asking[None]:
        """Compares how each surrogate's logits and the target's moved from the clean image."""
        if "trust" in self._problem.plan.settings.without:
            return
        (surrogate_logits,) = yield from self._logits_at(image[None])
        predicted = self._centre_top_classes(surrogate_logits - self.clean_logits)
        actual = self._centre_top_classes(target_logits - self._problem.start.logits)
        if actual.any():
            lengths = np.linalg.norm(predicted, axis=1) * np.linalg.norm(actual)
            cosines = predicted @ actual / np.maximum(lengths, 1e-30)
            self._cosine_sums = _COSINE_DECAY * self._cosine_sums + cosines
            self._comparisons = _COSINE_DECAY * self._comparisons + 1

    def margin_weights(self, logits: np.ndarray) -> np.ndarray:
        """Returns the gradient of a soft margin with respect to the logits, one value a class."""
        objective = self._problem.objective
        weights = softmax(_MARGIN_SHARPNESS * objective.class_margins(logits))
        weights[objective.anchor] = -1
        return objective.sign * weights

    def random_class_weights(self, logits: np.ndarray) -> np.ndarray:
        """Draws a weight for each class, which is larger for classes that matter to the margin."""
        ranks = np.argsort(np.argsort(-logits))
        floors = np.where(ranks < _TOP_CLASSES, _RANDOM_WEIGHT_FLOOR, 0.0)
        deviations = abs(self.margin_weights(logits)) + floors
        return self._problem.rng.standard_normal(len(logits)) * deviations

    def extrapolate_logits(self, logits: np.ndarray) -> np.ndarray:
        """Returns the target's logits as if each had moved twice as far from the clean image's.

        A class that has risen on the target is one that the surrogates can raise further, so an
        untargeted attack chooses classes by these. For a targeted one, they are left as they are.
        """
        if self._problem.objective.target_class is not None:
            return logits
        return 2 * logits - self._problem.start.logits

    def transfer_attack(
        self,
        sphere: Sphere,
        position: np.ndarray,
        make_request: GradientRequestFactory,
        steps: int,
        first_step_size: float,
    ) -> Asking[np.ndarray]:
        """Attacks the surrogates alone from `position`, and returns the position that it reaches.

        The steps have momentum and get ever shorter. Their size is in units of the radius.
        """
        momentum = np.zeros_like(position)
        for step in range(steps):
            gradients = yield from self.gradients(sphere.image_at(position), 1, make_request)
            momentum = _MOMENTUM * momentum + unit(gradients[0].sum(axis=0))
            step_size = first_step_size * (1 - _STEP_DECAY * step / steps)
            position = sphere.move(position, momentum, step_size)
        return position

    def gradients(
        self, image: np.ndarray, view_count: int, make_request: GradientRequestFactory
    ) -> Asking[np.ndarray]:
        """Returns each surrogate's gradient on each view of a flat image, as views×surrogates×D.

        The most trusted surrogate's gradients have unit length, and the others are shorter.
        """
        gradients = yield from self._raw_gradients(image, view_count, make_request)
        if self.uses_views:
            gradients = self._views.filter_gradients(gradients)
        lengths = np.sqrt(np.vecdot(gradients, gradients))
        weights = (self.trust + _TRUST_FLOOR) / (self.trust.max() + _TRUST_FLOOR)
        scales = (weights / np.maximum(lengths, 1e-30)).astype(np.float32)
        return gradients * scales[..., None]

    def mean_gradients(self, image: np.ndarray, class_weights: np.ndarray) -> Asking[np.ndarray]:
        """Returns the gradient of `row · logits` for each row of `class_weights`, as rows×D.

        The gradients keep their scale, and are averaged over the surrogates by trust.
        """
        make_request = partial(SurrogateGradient.linear, weights=class_weights)
        gradients = yield from self._raw_gradients(image, len(class_weights), make_request)
        weights = self.trust + _TRUST_FLOOR
        return (weights / weights.sum()).astype(np.float32) @ gradients

    def _raw_gradients(
        self, image: np.ndarray, view_count: int, make_request: GradientRequestFactory
    ) -> Asking[np.ndarray]:
        """Returns views×surrogates×D gradients, on plain copies of the image if views are off."""
        if self.uses_views:
            points, boxes = self._views.draw(image, view_count)
            request = replace(make_request(points), views=boxes)
        else:
            request = make_request(np.tile(image, (view_count, 1)))
        reply = yield request
        return np.asarray(reply.values)

    def _logits_at(self, images: np.ndarray) -> Asking[np.ndarray]:
        """Returns the surrogates' logits as images×surrogates×classes."""
        reply = yield SurrogateLogits(images)
        return reply.logits

    def _centre_top_classes(self, logit_changes: np.ndarray) -> np.ndarray:
        """Keeps the top classes and removes their mean, since a common shift alters no decision."""
        top = logit_changes[..., self._top_classes]
        return top - top.mean(axis=-1, keepdims=True)
