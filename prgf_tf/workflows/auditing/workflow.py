"""An audit or a profile from start to end: plan it, open its folders, and run the loop."""

import contextlib

from prgf_tf.classifiers.device import on_device
from prgf_tf.engine.executor import Executor, LocalExecutor
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.output_folder import open_folder
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.profile import Profile
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.loop import AuditLoop
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import Plans, plan_audits
from prgf_tf.workflows.auditing.profile import ProfileWriter
from prgf_tf.workflows.auditing.progress import AuditProgress, announce
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.starting import open_executor


def run_audit(
    inputs: Inputs, options: AuditOptions, running: RunOptions, observer: Observer
) -> Audit | Profile:
    """Does the work of `prgf audit` and `prgf_tf.audit`."""
    with on_device(running.local_device):
        earlier = None if running.overwrite else running.folder
        plans = plan_audits(inputs, options.for_each_threat(), options.threats is not None, earlier)
        announce(plans, observer)
        with open_executor(running, observer) as executor:
            return run_plans(plans, running, executor, observer)


def run_plans(
    plans: Plans,
    running: RunOptions | None = None,
    executor: Executor | None = None,
    observer: Observer | None = None,
) -> Audit | Profile:
    """Runs audits that are planned already. Every folder is checked before any is written to."""
    running, observer, clock = running or RunOptions(), observer or Observer(), plans.clock
    executor = executor or LocalExecutor(running)
    with contextlib.ExitStack() as stack:
        root, profile = running.folder, None
        paths = dict.fromkeys(plans.audits, root)
        if plans.is_profile:
            folder = stack.enter_context(open_folder(root, "profile", running.overwrite))
            profile = ProfileWriter(plans, folder)
            paths = {name: root and root / name for name in plans.audits}
        audits = []
        # Those that exist come first, so that a refusal leaves no new folder behind.
        for name, path in sorted(
            paths.items(), key=lambda pair: not (pair[1] and pair[1].exists())
        ):
            folder = stack.enter_context(open_folder(path, "audit", running.overwrite))
            audits.append(AuditRun(plans.audits[name], executor, folder, running))
        if profile:
            profile.begin()
        for audit in audits:
            audit.begin()

        show = stack.enter_context(observer.progress())
        progress = AuditProgress(audits, clock, show, observer) if show else None
        AuditLoop(audits, executor, clock, progress, profile).run()
        if profile:
            return profile.write(audits)
        assert audits[0].latest
        return audits[0].latest
