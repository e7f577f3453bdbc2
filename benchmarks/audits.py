"""Measures what a whole audit costs, how well it forecasts that, and whether it keeps a time limit.

Other cases use `measure_audit` from here to run and time an audit.
"""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.floor import Floor, FloorSetting, time_beside_floors
from benchmarks.processes import own_peak_megabytes
from benchmarks.turns import paused_process
from prgf_tf.attacks.catalogue import CROSS_CHECKS, LONGER_SEARCHES, WHITE_BOX_SEARCHES
from prgf_tf.classifiers.batch_sizes import choose_sizes
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import ModelLike, load_model
from prgf_tf.core.clock import Clock
from prgf_tf.core.progress import ShowProgress
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.records import WHITE_BOX
from prgf_tf.results.saved_files import RESULTS, read_results
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.workflow import run_audit
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.throughput import BenchmarkRow

RESNET_18 = "hf://timm/resnet18.a1_in1k"
RESNET_50 = "hf://timm/resnet50.a1_in1k"
VIT = "hf://google/vit-base-patch16-224"
WHITE_BOX_ONLY = AuditOptions(black_box=False)

_TURNS_PER_FLOOR_TURN = 5  # an audit is long, so a small share of the turns is enough for the floor
_TIME_LIMIT_SECONDS = 300
_FORECASTS_JUDGED_FROM = 0.1  # as a share of the audit's time; the name of a column gives it


class AuditRequest(NamedTuple):
    """Describes an audit to measure. With a model's name, it can be sent to another process."""

    model: ModelLike
    images: Path
    number_images: int
    options: AuditOptions = AuditOptions()
    surrogates: tuple[str, ...] = ()
    time_limit: float | None = None  # in seconds


class MeasuredAudit(NamedTuple):
    """Holds an audit, and what it has cost.

    Attributes:
        audit: The results.
        seconds: The wall time from the loading of the model to the finished report.
        peak_megabytes: The peak memory of the whole process.
        gradients_per_image: What the white-box attack and its second opinion by gradients took.
        forecasts: A row for each update of the progress bar, with the seconds that had passed and
            the seconds that the audit expected to be left.
    """

    audit: Audit
    seconds: float
    peak_megabytes: float
    gradients_per_image: float
    forecasts: np.ndarray

    def forecast_columns(self) -> BenchmarkRow:
        """Compares the forecasts with the real time, from a tenth of it on. 1 is perfect.

        Columns:
            left at a tenth: said / real: The time left by the first such forecast, over the truth.
            whole, later: lowest: The lowest forecast of the whole time, over the real time.
            highest: The highest such ratio.
        """
        is_judged = self.forecasts[:, 0] >= _FORECASTS_JUDGED_FROM * self.seconds
        elapsed, left = self.forecasts[is_judged].T
        whole_time_ratios = (elapsed + left) / self.seconds
        return {
            "left at a tenth: said / real": float(left[0] / (self.seconds - elapsed[0])),
            "whole, later: lowest": float(whole_time_ratios.min()),
            "highest": float(whole_time_ratios.max()),
        }


# The cases


def time_white_box_audits(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times white-box audits of ResNet-50 and of ViT-B on ImageNet, at the default values of ε.

    ResNet-50 is audited on few images and on many, which shows the fixed part of the cost.
    `time_white_box_audit` explains the columns.
    """
    images = reference / "data" / "imagenet"
    for model, counts in ((RESNET_50, [10, 100]), (VIT, [10])):
        if number_images:
            counts = sorted({min(count, number_images) for count in counts})
        for count in counts:
            _, row = time_white_box_audit(model, images, count, device)
            yield row


def time_white_box_audit(
    model: str, images: Path, count: int, device: DeviceOptions
) -> tuple[Audit, BenchmarkRow]:
    """Runs a white-box audit in turns with the bare model, and returns it with its row.

    The audit has a new process, so that the peak memory is its own.

    Columns:
        model, images: What was audited.
        reliable: Whether the audit trusts its own figures.
        s: The time of the audit's turns, from the loading of the model to the report.
        ms a bare pass: The time of the bare model for one image.
        bare passes an image: The audit's time for an image, in units of the bare model's.
        gradients an image: What the gradient attacks took, without the control.
        peak MB: The most memory that the process had at any time.

    The columns of `MeasuredAudit.forecast_columns` follow.
    """
    with paused_process(partial(floor_of, model, device)) as floor:
        floor.call(Floor.start)
        with paused_process(partial(AuditRequest, model, images, count, WHITE_BOX_ONLY)) as auditor:
            measured, seconds, (seconds_per_pass,) = time_beside_floors(
                auditor, partial(measure_audit, device=device), [floor], _TURNS_PER_FLOOR_TURN
            )
    row = {
        "model": model,
        "images": count,
        "reliable": measured.audit.summary["reliable"],
        "s": seconds,
        "ms a bare pass": 1000 * seconds_per_pass,
        "bare passes an image": seconds / count / seconds_per_pass,
        "gradients an image": measured.gradients_per_image,
        "peak MB": measured.peak_megabytes,
        **measured.forecast_columns(),
    }
    return measured.audit, row


def check_forecasts(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Compares the time that the progress bar forecasts with the real time, in four audits.

    They cover small and large models, robust and ordinary ones, audits with and without the
    black-box evaluation, and a surrogate.

    Columns:
        model, images: What was audited.
        s: The real time.

    The columns of `MeasuredAudit.forecast_columns` follow.
    """
    models = reference / "models" / "cifar10"
    robust = str(models / "robust_a.keras")
    ordinary = str(models / "resnet20.keras")
    surrogate = str(models / "resnet32.keras")
    cifar10 = reference / "data" / "cifar10"
    imagenet = reference / "data" / "imagenet"
    requests = [
        AuditRequest(robust, cifar10, number_images or 100),
        AuditRequest(ordinary, cifar10, number_images or 50, surrogates=(surrogate,)),
        AuditRequest(RESNET_18, imagenet, number_images or 10, AuditOptions(max_queries=300)),
        AuditRequest(RESNET_50, imagenet, number_images or 10, WHITE_BOX_ONLY),
    ]
    for request in requests:
        measured = measure_audit(request, device)
        yield {
            "model": str(request.model).split("/")[-1],
            "images": request.number_images,
            "s": measured.seconds,
            **measured.forecast_columns(),
        }


def check_time_limit(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Runs a default audit of ResNet-50 on ImageNet under a time limit, to see what it has by then.

    Columns:
        model, limit s: What was audited, and its time limit.
        time taken / limit: The real time, with the report, as a share of the limit.
        images: The number of images that the audit's figures cover.
        reliable: Whether the audit trusts those figures.
    """
    images = reference / "data" / "imagenet"
    request = AuditRequest(RESNET_50, images, number_images or 100, time_limit=_TIME_LIMIT_SECONDS)
    measured = measure_audit(request, device)
    yield {
        "model": request.model,
        "limit s": _TIME_LIMIT_SECONDS,
        "time taken / limit": measured.seconds / _TIME_LIMIT_SECONDS,
        "images": measured.audit.summary["images"],
        "reliable": measured.audit.summary["reliable"],
    }


# Running and measuring one audit


def measure_audit(request: AuditRequest, device: DeviceOptions) -> MeasuredAudit:
    """Runs an audit in this process, with a temporary output folder."""
    clock = Clock(request.time_limit)
    options = replace(request.options, time_limit=clock)
    inputs = Inputs(
        request.model,
        request.images,
        number_images=request.number_images,
        surrogates=request.surrogates,
    )
    recorder = _ForecastRecorder(clock)
    with tempfile.TemporaryDirectory() as folder:
        audit = audit_into(Path(folder), inputs, options, device, recorder)
        gradients = count_white_box_evaluations(Path(folder))
    return MeasuredAudit(
        audit=audit,
        seconds=clock.elapsed,
        peak_megabytes=own_peak_megabytes(),
        gradients_per_image=gradients / max(1, audit.summary["white_box_images"]),
        forecasts=np.array(recorder.forecasts),
    )


class _ForecastRecorder(Observer):
    """Stands in for the progress bar, and notes the time of each update with its forecast."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(shows_progress=True)
        self._clock = clock
        self.forecasts: list[tuple[float, float | None]] = []

    def progress(self) -> AbstractContextManager[ShowProgress]:
        return nullcontext(self._record)

    def _record(self, share: float, text: str, seconds_left: float | None = None) -> None:
        self.forecasts.append((self._clock.elapsed, seconds_left))


def audit_into(
    folder: Path,
    inputs: Inputs,
    options: AuditOptions,
    device: DeviceOptions,
    observer: Observer | None = None,
) -> Audit:
    """Runs the audit of one threat, with that output folder."""
    running = RunOptions(output_dir=folder, **vars(device))
    audit = run_audit(inputs, options, running, observer or Observer())
    assert isinstance(audit, Audit)  # Only several threats give a profile.
    return audit


def count_white_box_evaluations(folder: Path) -> int:
    """Returns what the gradient attacks of the audit in a folder spent, without the control."""
    evaluations = 0
    for attack_name in WHITE_BOX_SEARCHES | LONGER_SEARCHES | CROSS_CHECKS:
        for path in (folder / WHITE_BOX).glob(f"*/{attack_name}/{RESULTS}"):
            evaluations += sum(result.queries for result in read_results(path))
    return evaluations


def floor_of(model_name: str, device: DeviceOptions) -> Floor:
    """Loads a model, and returns the floor for its scores."""
    model = load_model(model_name)
    # A job on one blank image is enough to learn which batch sizes the engine would choose.
    blank_image = np.zeros((1, *model.shape_for((0, 0, 3))))
    job = plan_job(Inputs(model, blank_image, checks=False), Settings(method="rgf"))
    sizes = choose_sizes(job.plan, device, model.network)
    return Floor(model, gradient=False, engine_setting=FloorSetting.of_engine(sizes))
