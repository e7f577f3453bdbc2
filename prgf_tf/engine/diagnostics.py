"""Measures an attack's steps, for `--show_true`, `--show_loss` and the paper's figures.

These functions call the target directly. No attack sees what they find, and their evaluations do
not count in a result's `queries`.
"""

import numpy as np

from prgf_tf.attacks.priors.transfer import loss_gradient_request
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.core.class_view import MarginsView
from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.graphs import Array
from prgf_tf.engine.request_handler import StepReport

# The multiples of the step size at which `--show_loss` prints the loss.
_STEP_MULTIPLES = (0.25, 0.5, 1.0, 2.0)
_LONGEST_CAUSE = 150  # characters of a tracing error that a message quotes


def describe_step(target: Classifier, report: StepReport, show_true: bool, show_loss: bool) -> str:
    """Returns the line that `--show_true` and `--show_loss` print for a step."""
    parts = [
        f"{report.image} step {report.step}: queries {report.queries}",
        f"loss {report.after.loss:.6g}",
    ]
    estimate = report.estimate
    if estimate and show_true:
        truth = true_gradient(target, report)
        parts.append(f"cosine with the true gradient {cosine(estimate.direction, truth):.4f}")
        # In the PRGF paper, α is the cosine between the transfer prior and the true gradient.
        if estimate.prior is not None:
            parts.append(f"true alpha {cosine(estimate.prior, truth):.4f}")
        if estimate.alpha is not None:
            parts.append(f"estimated alpha {estimate.alpha:.4f}")
    if estimate and show_loss:
        losses = _losses_along(target, report, estimate.direction)
        for multiple, loss in zip(_STEP_MULTIPLES, losses, strict=True):
            parts.append(f"loss at {multiple:g} steps {loss:.6g}")
    return ", ".join(parts)


def true_gradient(target: Classifier, report: StepReport) -> np.ndarray:
    """Returns the gradient of the target's loss where the step began, as a flat float64 vector."""
    if target.lacks_gradient:
        raise InputError(f"{target.name} has no true gradient: {target.lacks_gradient}")
    problem = report.problem
    logits = report.before.logits

    # The target is differentiated as if it were the only surrogate.
    request = loss_gradient_request(problem, report.before.point)
    if isinstance(problem.view, MarginsView):
        request = problem.view.for_surrogates(request, logits[None])
    try:
        differentiate = gradient_graph([target], problem.plan.shape, False)
        gradients, _ = differentiate(*vars(request).values())
    except Exception as error:  # a user's function can fail in any way when it is traced
        cause = brief(error, _LONGEST_CAUSE)
        raise InputError(f"{target.name} has no true gradient: {cause}") from error
    gradient = np.asarray(gradients, np.float64)[0, 0]  # of the only point and the only model

    if problem.plan.loss == "ce":
        # That is the gradient of the log-odds. The cross-entropy's is their sigmoid times as long.
        log_odds = problem.objective.log_odds_against(problem.view.logits(logits))
        gradient *= np.exp(-np.logaddexp(0, -log_odds))
    return gradient


def cosine(first: Array, second: Array) -> float:
    """Returns the cosine between two arrays as flat vectors, or 0 if either is zero."""
    first = np.asarray(first, np.float64).ravel()
    second = np.asarray(second, np.float64).ravel()
    lengths = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / lengths) if lengths else 0.0


def _losses_along(target: Classifier, report: StepReport, direction: Array) -> np.ndarray:
    """Returns the loss after a step along `direction`, for each of `_STEP_MULTIPLES`."""
    problem = report.problem
    points = [
        problem.ball.ascend(report.before.point, direction, multiple * problem.plan.step_size)
        for multiple in _STEP_MULTIPLES
    ]
    images = np.reshape(points, (-1, *problem.plan.shape))
    return problem.loss(target.logits(images))
