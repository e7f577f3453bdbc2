"""The white-box track beside AutoAttack, and its smallest ε beside Foolbox's FMN and DDN."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, WHITE_BOX_ALONE, Request, measure
from benchmarks.torch_copy import counted_gradients, timm_copy, torch_copy, torch_wrapper
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.core.threat import is_within
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.verdict import run_white_box_control
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits

Record = dict[str, Any]
_STEPS = 1000  # of FMN and DDN
_BATCH = 500  # AutoAttack is quickest with all images at once


class _Row(NamedTuple):
    model: str
    data: str
    images: int
    norm: str
    epsilon: float
    with_autoattack: bool = True


_RUNGS = (
    _Row("mnist/fast_fgsm", "mnist.npz", 500, "linf", 0.3),
    _Row("mnist/small_pgd", "mnist.npz", 500, "linf", 0.3),
    _Row("mnist/small_pgd", "mnist_breakable.npz", 20, "linf", 0.3),
    _Row("mnist/certified", "mnist.npz", 10_000, "linf", 0.1, with_autoattack=False),
    _Row("cifar10/robust_a", "cifar10", 100, "linf", 8 / 255, with_autoattack=False),
    _Row("cifar10/robust_a", "cifar10", 100, "l2", 0.5, with_autoattack=False),
)
_L1 = _Row("cifar10/robust_a", "cifar10", 50, "l1", 6)
_DISTANCES = tuple(
    _Row(f"cifar10/{model}", "cifar10", 100, norm, epsilon)
    for model in ("resnet20", "robust_a")
    for norm, epsilon in (("linf", 8 / 255), ("l2", 0.5))
)


class _Outcome(NamedTuple):
    distances: np.ndarray  # 0 where misclassified, infinite where not fooled
    gradients: float  # an image
    seconds: float


class _Ours:
    def __init__(self, row: _Row, reference: Path, most: int | None, device: DeviceOptions) -> None:
        options, count = AuditOptions(norm=row.norm, epsilons=[row.epsilon]), most or row.images
        model, data = reference / "models" / f"{row.model}.keras", reference / "data" / row.data
        inputs = Inputs(model, data, None, min(count, row.images), checks=False)
        self._plan = plan_audits(inputs, [replace(options, black_box=False, sample="first")]).first
        job = self._plan.setup
        self._device, self.target, samples = device, job.target, list(job.samples())
        self.images = np.array([sample.pixels for sample in samples])
        self.labels = np.array([sample.label for sample in samples])
        started, before = time.perf_counter(), job.target.evaluations
        self._control = run_white_box_control(
            GradientTests(self._plan.for_gradient_tests, device), self._plan
        )
        self.control_cost = job.target.evaluations - before, time.perf_counter() - started
        if not self._control.passed:
            raise RunError(f"{row.model} failed the control: {self._control.failures[0]}")

    def attack(self, *without: str) -> _Outcome:
        plan, strategy = self._plan, self._control.strategy
        assert strategy
        job = plan.white_box_job(plan.white_box_attack, strategy, plan.epsilons, without)
        started = time.perf_counter()
        results = run_job(job, executor=LocalExecutor(self._device)).results
        seconds = time.perf_counter() - started
        distances = [np.inf if r.status == "failure" else r.distance or 0 for r in results]
        return _Outcome(np.array(distances), float(np.mean([r.queries for r in results])), seconds)


def beside_autoattack(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    """The attack on one rung is timed alone; the control and the search stand beside it."""
    required("pyautoattack")
    for row in _RUNGS:
        ours = _Ours(row, reference, most, device)
        rung = ours.attack("search")
        theirs = None
        if row.with_autoattack:
            theirs = _autoattack(torch_copy(ours.target), ours.images, ours.labels, row)
        yield {
            "model": row.model,
            "data": row.data,
            "images": len(ours.images),
            "ball": f"{row.norm} {row.epsilon:.4g}",
            "our robust %": _robust(rung, row),
            "our gradients": rung.gradients,
            "our s": rung.seconds,
            "AutoAttack's robust %": _robust(theirs, row) if theirs else "",
            "its gradients": theirs.gradients if theirs else "",
            "its s": theirs.seconds if theirs else "",
            "its s / ours": theirs.seconds / rung.seconds if theirs else "",
            "control's passes": ours.control_cost[0],
            "control's s": ours.control_cost[1],
        }


def l1_beside_autoattack(
    reference: Path, most: int | None, device: DeviceOptions
) -> Iterator[Record]:
    """Our gradients include the search for the smallest ε."""
    required("pyautoattack")
    ours = _Ours(_L1, reference, most, device)
    found = ours.attack()
    theirs = _autoattack(torch_wrapper(ours.target), ours.images, ours.labels, _L1)
    yield {
        "model": _L1.model,
        "images": len(ours.images),
        "our robust %": _robust(found, _L1),
        "our gradients": found.gradients,
        "AutoAttack's robust %": _robust(theirs, _L1),
        "its gradients": theirs.gradients,
    }


def ladder_beside_autoattack(
    reference: Path, most: int | None, device: DeviceOptions
) -> Iterator[Record]:
    """All of our audit, with its loading and control, beside AutoAttack on the lowest rung."""
    required("pyautoattack")
    request = Request(
        RESNET_18,
        reference / "data" / "imagenet",
        most or 10,
        replace(WHITE_BOX_ALONE, sample="first"),
    )
    ours = measure(request, device)
    rung = ours.audit.summary["curve"][0]
    row = _Row(RESNET_18, "imagenet", request.number_images, "linf", rung["epsilon"])
    job = plan_job(
        Inputs(row.model, request.images, None, row.images, checks=False), Settings(method="rgf")
    )
    images, labels = zip(*((each.pixels, each.label) for each in job.samples()), strict=True)
    theirs = _autoattack(timm_copy(job.target, row.model), np.array(images), np.array(labels), row)
    yield {
        "model": row.model,
        "images": row.images,
        "lowest rung in 1/255": 255 * row.epsilon,
        "our robust %": 100 * rung["robust_accuracy"],
        "AutoAttack's": _robust(theirs, row),
        "our s, all rungs": ours.seconds,
        "its s, that rung": theirs.seconds,
        "its s / ours": theirs.seconds / ours.seconds,
    }


def beside_foolbox(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    """Medians over the images that the model gets right."""
    required("foolbox")
    for row in _DISTANCES:
        ours = _Ours(row, reference, most, device)
        rung, whole = ours.attack("search"), ours.attack()
        right = whole.distances > 0
        found, theirs = whole.distances[right], _foolbox(ours, row, right)
        unit = 255 if row.norm == "linf" else 1
        yield {
            "model": row.model,
            "norm": row.norm + " in 1/255" * (unit > 1),
            "our median": unit * float(np.median(found)),
            "FMN's or DDN's": unit * float(np.median(theirs.distances)),
            "% above": 100 * float(np.median(found) / np.median(theirs.distances) - 1),
            "images over 5% above": int((found > 1.05 * theirs.distances).sum()),
            "over 5% below": int((found < 0.95 * theirs.distances).sum()),
            "search's gradients": whole.gradients - rung.gradients,
            "its s": whole.seconds - rung.seconds,
            "Foolbox's s": theirs.seconds,
        }


def robust_by_autoattack(model: Classifier, images: np.ndarray, labels: Any, linf: float) -> float:
    """In percent, for a plain chain of Keras layers."""
    return module_robust_by_autoattack(torch_copy(model), images, labels, linf)


def module_robust_by_autoattack(module: Any, images: np.ndarray, labels: Any, linf: float) -> float:
    """In percent, for a PyTorch module."""
    row = _Row("", "", len(images), "linf", linf)
    return _robust(_autoattack(module, images, labels, row), row)


def _robust(outcome: _Outcome, row: _Row) -> float:
    return 100 * float(np.mean([not is_within(each, row.epsilon) for each in outcome.distances]))


def _autoattack(module: Any, pixels: np.ndarray, classes: np.ndarray, row: _Row) -> _Outcome:
    torch = import_torch_library("torch", "AutoAttack is written in PyTorch")
    images, labels = torch.tensor(pixels).permute(0, 3, 1, 2), torch.tensor(classes)
    gradients = counted_gradients(module)
    attack = required("pyautoattack").AutoAttack(
        module, eps=row.epsilon, norm=row.norm.capitalize(), seed=0, version="standard"
    )
    started = time.perf_counter()
    found, _ = attack.run_standard_evaluation(images.contiguous(), labels, batch_size=_BATCH)
    seconds = time.perf_counter() - started
    # By PyTorch's own decision, so that a last bit cannot cost it an example.
    is_fooled = (module(found).argmax(1) != labels).numpy()
    return _Outcome(np.where(is_fooled, 0, np.inf), sum(gradients) / len(images), seconds)


def _foolbox(ours: _Ours, row: _Row, chosen: np.ndarray) -> _Outcome:
    foolbox, images = required("foolbox"), ours.images[chosen]
    signature = [tf.TensorSpec([None, *images.shape[1:]])]
    logits = tf.function(ours.target.symbolic_logits, input_signature=signature, autograph=False)
    kind = foolbox.attacks.DDNAttack if row.norm == "l2" else foolbox.attacks.LInfFMNAttack
    model, labels = foolbox.TensorFlowModel(logits, (0, 1)), tf.constant(ours.labels[chosen])
    started = time.perf_counter()
    found, _, is_fooled = kind(steps=_STEPS)(model, tf.constant(images), labels, epsilons=None)
    seconds, changes = time.perf_counter() - started, (found.numpy() - images)
    order = 2 if row.norm == "l2" else np.inf
    distances = np.linalg.norm(changes.reshape(len(images), -1), order, axis=1)
    return _Outcome(np.where(is_fooled, distances, np.inf), _STEPS, seconds)


def required(name: str) -> Any:
    try:
        return __import__(name)
    except ImportError as error:
        raise InputError(f"this case needs {name}: pip install '.[benchmark]'") from error
