"""`prgf_tf.audit`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from prgf_tf.audits.backbones import with_usual_backbones
from prgf_tf.audits.clock import Clock, Duration
from prgf_tf.audits.options import AuditOptions
from prgf_tf.audits.outcome import Audit, usual_sample
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.runner import run_audit
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.runner import LocalExecutor
from prgf_tf.loading.load import ModelLike, load_model
from prgf_tf.runs.inputs import Images, PathLike, job_from


def audit(
    model: ModelLike,
    images: PathLike | Images,
    labels: PathLike | ArrayLike | None = None,
    *,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    norm: str = AuditOptions.norm,
    epsilons: Sequence[float] | None = None,
    max_queries: int = AuditOptions.max_queries,
    white_box: bool = True,
    quantize: bool = False,
    seed: int = 0,
    number_images: int = 1000,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    reject_class: int | None = None,
    twin: ModelLike | None = None,
    black_box: bool = True,
    time_limit: Duration | None = None,
    labels_only: bool = False,
    sample: str | None = None,
) -> Audit:
    """What `prgf audit` does, for images as `attack` or `evaluate` takes them.

    Without `output_dir`, each example holds its `adversarial` array. What the checks find is raised
    as a `UserWarning`. `time_limit` is seconds, a `timedelta`, or text such as "10m". `sample` is
    "random" or "first"; a folder that was begun keeps its own.
    """
    clock = Clock(time_limit)
    folder = Path(output_dir) if output_dir else None
    earlier = None if overwrite else folder
    options = AuditOptions(
        norm=norm,
        epsilons=epsilons,
        max_queries=max_queries,
        white_box=white_box,
        black_box=black_box,
        quantize=quantize,
        seed=seed,
        reject_class=reject_class,
        labels_only=labels_only,
        sample=usual_sample(earlier) if sample is None else sample,
    )
    executor = LocalExecutor(DeviceOptions(batch_size=batch_size))
    job, counted_from = job_from(
        model,
        images,
        labels,
        number_images,
        surrogates,
        options.for_checks(),
        checks,
        first_label,
        options.sample_seed,
    )
    job = with_usual_backbones(job, options, surrogates, earlier)
    found = run_audit(
        AuditPlan.of(job, options, None if twin is None else load_model(twin)),
        output_dir=folder,
        overwrite=overwrite,
        executor=executor,
        counted_from=counted_from,
        clock=clock,
    )
    for message in found.summary["warnings"]:
        warnings.warn(message, stacklevel=2)
    return found
