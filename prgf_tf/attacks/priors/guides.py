"""The surrogates as guides: their gradients on random views, and how far each can be trusted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from prgf_tf.attacks.priors.sphere import Sphere, unit
from prgf_tf.attacks.priors.views import Views
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient, SurrogateLogits

_LEADING_CLASSES = 10
_SOFTNESS = 1.5  # classes a logit or two behind the rival still count
_MOMENTUM = 0.3
_FULL_AGREEMENT = 0.6
_FORGETTING = 0.9


class Guides:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._rng, self._shape = problem, problem.rng, problem.plan.shape
        self._views, self.uses_views = Views(problem), "views" not in problem.plan.settings.without
        self._leading = np.argsort(-problem.start.logits)[: problem.objective.top_k][
            :_LEADING_CLASSES
        ]
        self.clean_logits = np.zeros(0)
        self._agreement, self._evidence = np.ones(1), 1.0

    def introduce(self) -> Asking[None]:
        """Shows the surrogates the clean image. Mirrors are ruled out if they change its class."""
        clean = self._problem.ball.center
        mirrored = clean.reshape(self._shape)[:, ::-1].ravel()
        self.clean_logits, in_mirror = yield from self._logits(np.stack([clean, mirrored]))
        classes = in_mirror.argmax(axis=1)
        holds = (classes == self.clean_logits.argmax(axis=1)) | (
            classes == self._problem.objective.label
        )
        if holds.any():
            self._views.mirrors = [-1, 1]

    @property
    def count(self) -> int:
        return len(self.clean_logits)

    @property
    def trust(self) -> np.ndarray:
        """From 0 to 1 for each surrogate."""
        return (self._agreement / self._evidence / _FULL_AGREEMENT).clip(0, 1)

    def margin_weights(self, logits: np.ndarray) -> np.ndarray:
        """The margin as a linear function of the logits, near these."""
        objective = self._problem.objective
        weights = softmax(_SOFTNESS * objective.class_margins(logits))
        weights[objective.anchor] = -1
        return objective.sign * weights

    def extrapolated(self, logits: np.ndarray) -> np.ndarray:
        """A rival that has risen on the target is one that the surrogates can raise further."""
        problem = self._problem
        return 2 * logits - problem.start.logits if problem.objective.sign > 0 else logits

    def random_weights(self, logits: np.ndarray) -> np.ndarray:
        is_leading = np.argsort(np.argsort(-logits)) < _LEADING_CLASSES
        sizes = abs(self.margin_weights(logits)) + 0.1 * is_leading
        return self._rng.standard_normal(len(logits)) * sizes

    def ascend(
        self,
        sphere: Sphere,
        position: np.ndarray,
        request: Callable[[np.ndarray], SurrogateGradient],
        steps: int,
        length: float,
    ) -> Asking[np.ndarray]:
        """Attacks the surrogates alone, with momentum and ever shorter steps."""
        momentum = np.zeros_like(position)
        for step in range(steps):
            gradients = yield from self.gradients(sphere.image(position), 1, request)
            momentum = _MOMENTUM * momentum + unit(gradients[0].sum(axis=0))
            position = sphere.move(position, momentum, length * (1 - 0.7 * step / steps))
        return position

    def gradients(
        self, image: np.ndarray, count: int, request: Callable[[np.ndarray], SurrogateGradient]
    ) -> Asking[np.ndarray]:
        """[view, surrogate, pixel]; the most trusted surrogate's have unit length."""
        gradients = yield from self._on_views(image, count, request)
        gradients = self._views.kept(gradients) if self.uses_views else gradients
        lengths = np.sqrt(np.vecdot(gradients, gradients))
        weights = (self.trust + 0.05) / (self.trust.max() + 0.05)
        return gradients * (weights / np.maximum(lengths, 1e-30)).astype(np.float32)[..., None]

    def class_gradients(self, image: np.ndarray, rows: np.ndarray) -> Asking[np.ndarray]:
        """The gradient of each `row · logits`, averaged over the surrogates by their trust."""
        values = yield from self._on_views(
            image, len(rows), lambda p: SurrogateGradient.linear(p, rows)
        )
        weights = (self.trust + 0.05) / (self.trust + 0.05).sum()
        return weights.astype(np.float32) @ values

    def _on_views(
        self, image: np.ndarray, count: int, request: Callable[[np.ndarray], SurrogateGradient]
    ) -> Asking[np.ndarray]:
        if not self.uses_views:
            return np.asarray((yield request(np.tile(image, (count, 1)))).values)
        points, boxes = self._views.draw(image, count)
        return np.asarray((yield replace(request(points), views=boxes)).values)

    def judge(self, image: np.ndarray, target_logits: np.ndarray) -> Asking[None]:
        """A useful surrogate's logits move as the target's did between the clean image and this."""
        if "trust" in self._problem.plan.settings.without:
            return
        theirs = self._centred((yield from self._logits(image[None]))[0] - self.clean_logits)
        actual = self._centred(target_logits - self._problem.start.logits)
        if actual.any():
            lengths = np.linalg.norm(theirs, axis=1) * np.linalg.norm(actual)
            cosines = theirs @ actual / np.maximum(lengths, 1e-30)
            self._agreement = _FORGETTING * self._agreement + cosines
            self._evidence = _FORGETTING * self._evidence + 1

    def _logits(self, images: np.ndarray) -> Asking[np.ndarray]:
        return (yield SurrogateLogits(images)).logits

    def _centred(self, change: np.ndarray) -> np.ndarray:
        leading = change[..., self._leading]
        return leading - leading.mean(axis=-1, keepdims=True)
