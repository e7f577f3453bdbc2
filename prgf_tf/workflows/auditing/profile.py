"""Puts the audits of several threats together as a profile, and writes that."""

from collections.abc import Sequence
from pathlib import Path

from prgf_tf.core.files import json_text
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.results.audit.profile import NOT_BEGUN, Profile, profile_ci_files, summarize_profile
from prgf_tf.results.audit.profile_report import render_profile
from prgf_tf.results.saved_files import PROFILE, REPORT, identity_in
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.folder import accept_sample
from prgf_tf.workflows.auditing.planning import Plans


class ProfileWriter:
    """A profile's own files. Making it refuses a folder of another target or other images."""

    def __init__(self, plans: Plans, folder: OutputFolder | None) -> None:
        self._plans, self._folder = plans, folder
        if folder:
            folder.refuse_foreign([PROFILE, REPORT])
            accept_sample(folder, plans.first, {"method": "profile"})

    def begin(self) -> None:
        if self._folder:
            self._folder.begin([])
            audits = filter(_is_named_by_its_threat, self._folder.path.iterdir())
            self._folder.clear_subfolders(audits, self._plans.first.setup.dataset.real_files)

    def write(self, runs: Sequence[AuditRun]) -> Profile:
        """Returns the profile of the audits' latest figures, and writes it if there is a folder."""
        latest = {run.plan.threat.name: run.latest for run in runs}
        audits = {name: audit for name in self._plans.audits if (audit := latest[name])}
        waiting = {name: NOT_BEGUN for name in self._plans.audits if name not in audits}
        summary = summarize_profile(audits, self._plans.not_measured | waiting, self._plans.gate)
        profile = Profile(audits, summary, self._folder.path if self._folder else None)
        if self._folder:
            self._folder.write(REPORT, render_profile(profile))
            self._folder.write_where_free(profile_ci_files(profile))
            self._folder.write(PROFILE, json_text(summary))
        return profile


def _is_named_by_its_threat(folder: Path) -> bool:
    """Returns whether the folder holds an audit of the threat of its name, as a profile's do."""
    identity = identity_in(folder)
    return identity.get("method") == "audit" and identity.get("norm") == folder.name
