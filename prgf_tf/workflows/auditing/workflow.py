"""Runs an audit or a profile from start to end: plans it, opens its folders and starts the loop."""

import contextlib
from pathlib import Path

from prgf_tf.classifiers.device import on_device
from prgf_tf.engine.executor import Executor, LocalExecutor
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.output_folder import open_folder
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.profile import Profile
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.loop import AuditLoop
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import AuditPlans, plan_audits
from prgf_tf.workflows.auditing.profile import ProfileWriter
from prgf_tf.workflows.auditing.progress import AuditProgress, announce_plans
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.starting import open_executor


def run_audit(
    inputs: Inputs, options: AuditOptions, running: RunOptions, observer: Observer
) -> Audit | Profile:
    """Does the work of `prgf audit` and of `prgf_tf.audit`.

    Returns a `Profile` if the options have `threats`, and otherwise an `Audit`.
    """
    with on_device(running.local_device):
        is_profile = options.threats is not None
        folder_to_resume = None if running.overwrite else running.folder
        plans = plan_audits(inputs, options.for_each_threat(), is_profile, folder_to_resume)
        announce_plans(plans, observer)
        with open_executor(running, observer) as executor:
            return run_plans(plans, running, executor, observer)


def run_plans(
    plans: AuditPlans,
    running: RunOptions | None = None,
    executor: Executor | None = None,
    observer: Observer | None = None,
) -> Audit | Profile:
    """Runs audits that are planned already. By default they run here, silently and without files.

    Every folder is locked and checked before any is written to.
    """
    running = running or RunOptions()
    observer = observer or Observer()
    executor = executor or LocalExecutor(running)
    with contextlib.ExitStack() as stack:
        profile = None
        if plans.is_profile:
            folder = stack.enter_context(open_folder(running.folder, "profile", running.overwrite))
            profile = ProfileWriter(plans, folder)
        audits = []
        for threat_name, path in _audit_paths(plans, running.folder):
            folder = stack.enter_context(open_folder(path, "audit", running.overwrite))
            audits.append(AuditRun(plans.audits[threat_name], executor, folder, running))

        if profile:
            profile.begin()
        for audit in audits:
            audit.begin()

        show = stack.enter_context(observer.progress())
        progress = AuditProgress(audits, plans.clock, show, observer) if show else None
        AuditLoop(audits, executor, plans.clock, progress, profile).run()

        if profile:
            return profile.write(audits)
        assert audits[0].latest
        return audits[0].latest


def _audit_paths(plans: AuditPlans, root: Path | None) -> list[tuple[str, Path | None]]:
    """Returns each audit's threat and output folder, in the order in which to open them.

    A profile has a subfolder for each threat. Those that exist come first, so that a refusal of one
    of them leaves no new folder behind.
    """
    if root is None or not plans.is_profile:
        return [(name, root) for name in plans.audits]
    names = sorted(plans.audits, key=lambda name: not (root / name).exists())
    return [(name, root / name) for name in names]
