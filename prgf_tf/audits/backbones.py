"""The surrogate that an audit fits where it is given none."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from prgf_tf.audits.options import BLACK_BOX, AuditOptions
from prgf_tf.checks.audit import no_backbone
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_large
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.loading.backbones import AUTO
from prgf_tf.loading.load import load_surrogate
from prgf_tf.loading.options import LoadOptions
from prgf_tf.runs.earlier_run import EarlierRun
from prgf_tf.runs.job import Job, plan_job


def with_usual_backbones(job: Job, options: AuditOptions, given: Any, folder: Path | None) -> Job:
    """`folder` is one to go on in. On small images a fitted surrogate costs more than it brings."""
    is_chosen = job.surrogates or given or job.target.card.surrogates
    if is_chosen or not (options.black_box and is_large(job.plan.shape)):
        return job
    if folder and _began_without(folder):
        return job
    try:
        backbones = [load_surrogate(AUTO, job.plan.shape, LoadOptions())]
    except InputError as error:
        return replace(job, findings=job.findings + no_backbone(str(error)))
    settings = job.plan.settings
    return plan_job(job.target, backbones, job.dataset, settings, job.is_checked, job.examination)


def _began_without(folder: Path) -> bool:
    markers = folder.glob(f"{BLACK_BOX}/*/prgf_*/{RUN_MARKER}")
    return any(not EarlierRun.read(m.parent).identity.get("surrogate_weights") for m in markers)
