"""Compares the audit's white-box attack with AutoAttack, and its smallest ε with Foolbox's.

Both sides always get the same weights and images. Every example that either finds is real, so the
lower robust accuracy, or the smaller distance, is the better result.
"""

import importlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, WHITE_BOX_ONLY, AuditRequest, measure_audit
from benchmarks.torch_copy import record_gradient_batches, timm_copy, torch_copy, torch_wrapper
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.core.threat import is_within
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.results.result import Result
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.verdict import run_white_box_control
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from prgf_tf.workflows.throughput import BenchmarkRow

_FOOLBOX_STEPS = 1000  # of FMN and of DDN
_AUTOATTACK_BATCH_SIZE = 500  # it is quickest with all images at once
_WHOLE_AUDIT_IMAGES = 10  # few, since AutoAttack is slow on large images


class _WhiteBoxTask(NamedTuple):
    """Names what both sides attack, and the ball that they may search."""

    model: str  # a Keras file in the reference folder's `models`, without its suffix
    data: str  # a file or folder in its `data`
    images: int  # how many of the first are taken
    norm: str
    epsilon: float
    with_autoattack: bool = True  # otherwise only our attack runs


_AUTOATTACK_TASKS = (
    _WhiteBoxTask("mnist/fast_fgsm", "mnist.npz", 500, "linf", 0.3),
    _WhiteBoxTask("mnist/small_pgd", "mnist.npz", 500, "linf", 0.3),
    # A solver breaks all of these images, so the true robust accuracy is 0.
    _WhiteBoxTask("mnist/small_pgd", "mnist_breakable.npz", 20, "linf", 0.3),
    # Tjeng et al. 2019 give this model's exact robust accuracy.
    _WhiteBoxTask("mnist/certified", "mnist.npz", 10_000, "linf", 0.1, with_autoattack=False),
    _WhiteBoxTask("cifar10/robust_a", "cifar10", 100, "linf", 8 / 255, with_autoattack=False),
    _WhiteBoxTask("cifar10/robust_a", "cifar10", 100, "l2", 0.5, with_autoattack=False),
)
_L1_TASK = _WhiteBoxTask("cifar10/robust_a", "cifar10", 50, "l1", 6)
_FOOLBOX_TASKS = (
    _WhiteBoxTask("cifar10/resnet20", "cifar10", 100, "linf", 8 / 255),
    _WhiteBoxTask("cifar10/resnet20", "cifar10", 100, "l2", 0.5),
    _WhiteBoxTask("cifar10/robust_a", "cifar10", 100, "linf", 8 / 255),
    _WhiteBoxTask("cifar10/robust_a", "cifar10", 100, "l2", 0.5),
)


class _WhiteBoxOutcome(NamedTuple):
    """Holds what one side has found, and what that has cost."""

    distances: np.ndarray  # one an image: 0 where it is misclassified, infinite where not fooled
    gradients_per_image: float
    seconds: float

    def robust_percent(self, epsilon: float) -> float:
        is_robust = [not is_within(distance, epsilon) for distance in self.distances]
        return 100 * float(np.mean(is_robust))


# The cases


def compare_with_autoattack(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Compares our attack at one ε with AutoAttack, on robust MNIST and CIFAR-10 models.

    Our attack is timed alone, without the search for the smallest ε and without the control.

    Columns:
        model, data, images, ball: What was attacked, and within which norm and ε.
        our robust %, our gradients, our s: Our robust accuracy, gradients an image, and time.
        AutoAttack's robust %, its gradients, its s: The same for it, or empty if it was not run.
        its s / ours: The ratio of the times.
        control's passes, control's s: What the audit's control of the gradient costs on top.
    """
    import_benchmark_library("pyautoattack")  # If it is missing, the case fails at once.
    for task in _AUTOATTACK_TASKS:
        attack = _AuditAttack(task, reference, number_images, device)
        ours = attack.at_epsilon()
        theirs = None
        if task.with_autoattack:
            module = torch_copy(attack.target)
            theirs = _run_autoattack(module, attack.images, attack.labels, task.norm, task.epsilon)
        yield {
            "model": task.model,
            "data": task.data,
            "images": len(attack.images),
            "ball": f"{task.norm} {task.epsilon:.4g}",
            "our robust %": ours.robust_percent(task.epsilon),
            "our gradients": ours.gradients_per_image,
            "our s": ours.seconds,
            "AutoAttack's robust %": theirs.robust_percent(task.epsilon) if theirs else "",
            "its gradients": theirs.gradients_per_image if theirs else "",
            "its s": theirs.seconds if theirs else "",
            "its s / ours": theirs.seconds / ours.seconds if theirs else "",
            "control's passes": attack.control_passes,
            "control's s": attack.control_seconds,
        }


def compare_l1_with_autoattack(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Compares our attack with AutoAttack in ℓ1, on a robust CIFAR-10 model.

    There are no times, since AutoAttack reaches this model only through a wrapper.

    Columns:
        model, images: What was attacked.
        our robust %, our gradients: Our robust accuracy, and our gradients an image. They include
            the search for the smallest ε.
        AutoAttack's robust %, its gradients: The same for AutoAttack, at the one ε.
    """
    import_benchmark_library("pyautoattack")  # If it is missing, the case fails at once.
    task = _L1_TASK
    attack = _AuditAttack(task, reference, number_images, device)
    ours = attack.with_search()
    module = torch_wrapper(attack.target)
    theirs = _run_autoattack(module, attack.images, attack.labels, task.norm, task.epsilon)
    yield {
        "model": task.model,
        "images": len(attack.images),
        "our robust %": ours.robust_percent(task.epsilon),
        "our gradients": ours.gradients_per_image,
        "AutoAttack's robust %": theirs.robust_percent(task.epsilon),
        "its gradients": theirs.gradients_per_image,
    }


def compare_whole_audit_with_autoattack(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Compares a whole white-box audit of ResNet-18 with AutoAttack at the audit's smallest ε.

    Columns:
        model, images: What was attacked. The images are the first of ImageNet.
        lowest rung in 1/255: The smallest of the audit's default values of ε, in ℓ∞.
        our robust %, AutoAttack's: Each side's robust accuracy at that ε.
        our s, all rungs: The audit's time for all values of ε, with its loading and its control.
        its s, that rung: AutoAttack's time for the one ε.
        its s / ours: The ratio of the times.
    """
    import_benchmark_library("pyautoattack")  # If it is missing, the case fails at once.
    folder = reference / "data" / "imagenet"
    count = number_images or _WHOLE_AUDIT_IMAGES
    options = replace(WHITE_BOX_ONLY, sample="first")
    ours = measure_audit(AuditRequest(RESNET_18, folder, count, options), device)
    first_point = ours.audit.summary["curve"][0]
    epsilon = first_point["epsilon"]

    # This job never runs. It only supplies the model, and the same images in the model's size.
    inputs = Inputs(RESNET_18, folder, number_images=count, checks=False)
    job = plan_job(inputs, Settings(method="rgf"))
    samples = list(job.samples())
    images = np.array([sample.pixels for sample in samples])
    labels = np.array([sample.label for sample in samples])
    theirs = _run_autoattack(timm_copy(job.target, RESNET_18), images, labels, "linf", epsilon)
    yield {
        "model": RESNET_18,
        "images": count,
        "lowest rung in 1/255": 255 * epsilon,
        "our robust %": 100 * first_point["robust_accuracy"],
        "AutoAttack's": theirs.robust_percent(epsilon),
        "our s, all rungs": ours.seconds,
        "its s, that rung": theirs.seconds,
        "its s / ours": theirs.seconds / ours.seconds,
    }


def compare_with_foolbox(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Compares each image's smallest ε with that of Foolbox's FMN in ℓ∞, and of its DDN in ℓ2.

    The models are an ordinary and a robust ResNet-20. The distances are of those CIFAR-10 images
    that the model classifies correctly.

    Columns:
        model, norm: What was attacked, and the unit of the distances.
        our median, FMN's or DDN's: Each side's median distance.
        % above: By how much our median is above Foolbox's. Below 0, ours is tighter.
        images over 5% above, over 5% below: On how many our distance is that far from Foolbox's.
        search's gradients, its s: What our search for the smallest ε adds to the attack at one ε,
            in gradients an image and in time.
        Foolbox's s: The time of Foolbox's attack.
    """
    import_benchmark_library("foolbox")  # If it is missing, the case fails at once.
    for task in _FOOLBOX_TASKS:
        attack = _AuditAttack(task, reference, number_images, device)
        at_epsilon = attack.at_epsilon()
        with_search = attack.with_search()
        is_correct = with_search.distances > 0
        our_distances = with_search.distances[is_correct]
        theirs = _run_foolbox(
            attack.target, attack.images[is_correct], attack.labels[is_correct], task.norm
        )
        our_median = np.median(our_distances)
        their_median = np.median(theirs.distances)
        is_linf = task.norm == "linf"
        scale = 255 if is_linf else 1
        yield {
            "model": task.model,
            "norm": f"{task.norm} in 1/255" if is_linf else task.norm,
            "our median": scale * float(our_median),
            "FMN's or DDN's": scale * float(their_median),
            "% above": 100 * float(our_median / their_median - 1),
            "images over 5% above": int((our_distances > 1.05 * theirs.distances).sum()),
            "over 5% below": int((our_distances < 0.95 * theirs.distances).sum()),
            "search's gradients": with_search.gradients_per_image - at_epsilon.gradients_per_image,
            "its s": with_search.seconds - at_epsilon.seconds,
            "Foolbox's s": theirs.seconds,
        }


# Our side


class _AuditAttack:
    """Runs the audit's white-box attack by itself, without the second opinion or the report.

    The control runs once, when this is made, since it chooses how the gradient is taken.

    Attributes:
        target: The task's model.
        images: Its images, of the shape [images, H, W, C].
        labels: Their classes.
        control_passes: The number of the target's evaluations in the control.
        control_seconds: The time of the control.
    """

    def __init__(
        self, task: _WhiteBoxTask, reference: Path, number_images: int | None, device: DeviceOptions
    ) -> None:
        inputs = Inputs(
            model=reference / "models" / f"{task.model}.keras",
            images=reference / "data" / task.data,
            number_images=min(number_images or task.images, task.images),
            checks=False,
        )
        options = AuditOptions(
            norm=task.norm, epsilons=[task.epsilon], black_box=False, sample="first"
        )
        self._plan = plan_audits(inputs, [options]).first
        self._device = device
        self.target = self._plan.setup.target
        samples = list(self._plan.setup.samples())
        self.images = np.array([sample.pixels for sample in samples])
        self.labels = np.array([sample.label for sample in samples])

        passes_before = self.target.evaluations
        started = time.perf_counter()
        gradient_tests = GradientTests(self._plan.for_gradient_tests, device)
        control = run_white_box_control(gradient_tests, self._plan)
        self.control_seconds = time.perf_counter() - started
        self.control_passes = self.target.evaluations - passes_before
        if not control.passed:
            raise RunError(f"{task.model} failed the control: {control.failures[0]}")
        assert control.strategy
        self._strategy = control.strategy

    def at_epsilon(self) -> _WhiteBoxOutcome:
        """Only decides whether each image can be fooled within the task's ε."""
        return self._run(without=["search"])

    def with_search(self) -> _WhiteBoxOutcome:
        """Also searches for each image's smallest ε, as an audit does."""
        return self._run(without=[])

    def _run(self, without: Sequence[str]) -> _WhiteBoxOutcome:
        plan = self._plan
        job = plan.white_box_job(plan.white_box_attack, self._strategy, plan.epsilons, without)
        started = time.perf_counter()
        results = run_job(job, executor=LocalExecutor(self._device)).results
        seconds = time.perf_counter() - started
        return _WhiteBoxOutcome(
            distances=np.array([_distance_of(result) for result in results]),
            gradients_per_image=float(np.mean([result.queries for result in results])),
            seconds=seconds,
        )


def _distance_of(result: Result) -> float:
    """Returns infinity for an image that was not fooled, and 0 for one that was not attacked."""
    if result.status == "failure":
        return np.inf
    return result.distance or 0


# The other side


def robust_percent_by_autoattack(
    module: Any, images: np.ndarray, labels: np.ndarray, epsilon: float
) -> float:
    """Returns the robust accuracy of a PyTorch module in ℓ∞, on N×H×W×C images in [0, 1]."""
    return _run_autoattack(module, images, labels, "linf", epsilon).robust_percent(epsilon)


def _run_autoattack(
    module: Any, images: np.ndarray, labels: np.ndarray, norm: str, epsilon: float
) -> _WhiteBoxOutcome:
    """Runs the standard version. It seeks no smallest ε, so a fooled image has the distance 0."""
    torch = import_torch_library("torch", "AutoAttack is written in PyTorch")
    torch_images = torch.tensor(images).permute(0, 3, 1, 2)
    torch_labels = torch.tensor(labels)
    gradient_batches = record_gradient_batches(module)
    attack = import_benchmark_library("pyautoattack").AutoAttack(
        module, eps=epsilon, norm=norm.capitalize(), seed=0, version="standard"
    )
    started = time.perf_counter()
    examples, _ = attack.run_standard_evaluation(
        torch_images.contiguous(), torch_labels, batch_size=_AUTOATTACK_BATCH_SIZE
    )
    seconds = time.perf_counter() - started
    # The module itself decides, so that a difference in the last bit cannot cost it an example.
    is_fooled = (module(examples).argmax(dim=1) != torch_labels).numpy()
    return _WhiteBoxOutcome(
        distances=np.where(is_fooled, 0, np.inf),
        gradients_per_image=sum(gradient_batches) / len(images),
        seconds=seconds,
    )


def _run_foolbox(
    target: Classifier, images: np.ndarray, labels: np.ndarray, norm: str
) -> _WhiteBoxOutcome:
    """Searches for each image's smallest ε, by DDN in ℓ2 or by FMN in ℓ∞."""
    foolbox = import_benchmark_library("foolbox")
    signature = [tf.TensorSpec([None, *images.shape[1:]])]
    logits = tf.function(target.symbolic_logits, input_signature=signature, autograph=False)
    model = foolbox.TensorFlowModel(logits, bounds=(0, 1))
    attack_class = foolbox.attacks.DDNAttack if norm == "l2" else foolbox.attacks.LInfFMNAttack
    attack = attack_class(steps=_FOOLBOX_STEPS)

    started = time.perf_counter()
    examples, _, is_fooled = attack(model, tf.constant(images), tf.constant(labels), epsilons=None)
    seconds = time.perf_counter() - started
    changes = (examples.numpy() - images).reshape(len(images), -1)
    distances = np.linalg.norm(changes, ord=2 if norm == "l2" else np.inf, axis=1)
    return _WhiteBoxOutcome(np.where(is_fooled, distances, np.inf), _FOOLBOX_STEPS, seconds)


def import_benchmark_library(name: str) -> Any:
    """Imports a library of the extra `benchmark`, or raises an error that says how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"this case needs {name}: pip install '.[benchmark]'") from error
