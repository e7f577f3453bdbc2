"""Puts the audits of several threats together as a profile, and writes the profile's own files.

Those lie at the top of the output folder, and each audit has a subfolder named after its threat.
"""

from collections.abc import Sequence
from pathlib import Path

from prgf_tf.core.files import json_text
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.results.audit.profile import NOT_BEGUN, Profile, profile_ci_files, summarize_profile
from prgf_tf.results.audit.profile_report import render_profile
from prgf_tf.results.saved_files import PROFILE, REPORT, identity_in
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.folder import accept_run
from prgf_tf.workflows.auditing.planning import AuditPlans


class ProfileWriter:
    """Sums up the audits of a profile, and writes its summary, its report and its files for CI."""

    def __init__(self, plans: AuditPlans, folder: OutputFolder | None) -> None:
        """Refuses a folder that holds a run on another target or other images."""
        self._plans = plans
        self._folder = folder
        if folder:
            folder.refuse_foreign([PROFILE, REPORT])
            accept_run(folder, plans.first, {"method": "profile"})

    def begin(self) -> None:
        """Prepares the folder. If that is to be overwritten, its earlier audits are removed too."""
        if not self._folder:
            return
        self._folder.begin([])
        audit_folders = filter(_is_audit_of_a_profile, self._folder.path.iterdir())
        self._folder.clear_subfolders(audit_folders, self._plans.first.setup.dataset.real_files)

    def write(self, runs: Sequence[AuditRun]) -> Profile:
        """Returns the profile of the audits' latest figures, and writes it if there is a folder."""
        latest_by_threat = {run.plan.threat.name: run.latest for run in runs}
        audits = {}
        not_measured = dict(self._plans.not_measured)
        for threat_name in self._plans.audits:
            latest = latest_by_threat[threat_name]
            if latest:
                audits[threat_name] = latest
            else:
                not_measured[threat_name] = NOT_BEGUN

        summary = summarize_profile(audits, not_measured, self._plans.gate)
        profile = Profile(audits, summary, self._folder.path if self._folder else None)
        if self._folder:
            self._folder.write(REPORT, render_profile(profile))
            self._folder.write_where_free(profile_ci_files(profile))
            self._folder.write(PROFILE, json_text(summary))
        return profile


def _is_audit_of_a_profile(folder: Path) -> bool:
    """Returns whether the folder holds an audit of the threat that it is named after."""
    identity = identity_in(folder)
    return identity.get("method") == "audit" and identity.get("norm") == folder.name
