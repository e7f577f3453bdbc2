"""Measurements of an attack's steps, for `--show_true`, `--show_loss` and the paper's figures.

Nothing here reaches a method, and nothing counts in `queries`.
"""

import numpy as np

from prgf_tf.attacks.priors.transfer import loss_gradient_request
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.core.class_view import MarginsView
from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.graphs import Array
from prgf_tf.engine.request_handler import StepReport

STEP_FRACTIONS = (0.25, 0.5, 1.0, 2.0)


def true_gradient(target: Classifier, report: StepReport) -> np.ndarray:
    """The gradient of the loss where the step began."""
    if target.lacks_gradient:
        raise InputError(f"{target.name} has no true gradient: {target.lacks_gradient}")
    problem = report.problem
    request, logits = loss_gradient_request(problem, report.before.point), report.before.logits
    if isinstance(problem.view, MarginsView):
        request = problem.view.for_surrogates(request, logits[None])
    try:
        values, _ = gradient_graph([target], problem.plan.shape, False)(*vars(request).values())
    except Exception as error:  # a user's function can fail in any way when it is traced
        raise InputError(f"{target.name} has no true gradient: {brief(error, 150)}") from error
    gradient = np.asarray(values, np.float64)[0, 0]
    if problem.plan.loss == "ce":  # from the log-odds to the cross-entropy
        gradient *= np.exp(
            -np.logaddexp(0, -problem.objective.log_odds_against(problem.view.logits(logits)))
        )
    return gradient


def cosine(first: Array, second: Array) -> float:
    first, second = (np.asarray(vector, np.float64).ravel() for vector in (first, second))
    lengths = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / lengths) if lengths else 0.0


def losses_along(target: Classifier, report: StepReport, direction: Array) -> np.ndarray:
    """The loss after steps of `STEP_FRACTIONS` times the step size."""
    problem, start = report.problem, report.before.point
    points = [
        problem.ball.ascend(start, direction, f * problem.plan.step_size) for f in STEP_FRACTIONS
    ]
    return problem.loss(target.logits(np.reshape(points, (-1, *problem.plan.shape))))


def describe_step(target: Classifier, report: StepReport, show_true: bool, show_loss: bool) -> str:
    """Returns the line that `--show_true` and `--show_loss` print for a step."""
    parts = [f"{report.image} step {report.step}: queries {report.queries}"]
    parts.append(f"loss {report.after.loss:.6g}")
    estimate = report.estimate
    if estimate and show_true:
        truth = true_gradient(target, report)
        parts.append(f"cosine with the true gradient {cosine(estimate.direction, truth):.4f}")
        if estimate.prior is not None:
            parts.append(f"true alpha {cosine(estimate.prior, truth):.4f}")
        if estimate.alpha is not None:
            parts.append(f"estimated alpha {estimate.alpha:.4f}")
    if estimate and show_loss:
        pairs = zip(STEP_FRACTIONS, losses_along(target, report, estimate.direction), strict=True)
        parts += [f"loss at {fraction:g} steps {loss:.6g}" for fraction, loss in pairs]
    return ", ".join(parts)
