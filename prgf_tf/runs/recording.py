"""A job's results as they come in, with those of an earlier start, and their summary."""

import platform
from collections.abc import Iterable
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from prgf_tf import __version__
from prgf_tf.checks.finding import Finding, summary_keys
from prgf_tf.checks.outcome import check_outcome
from prgf_tf.checks.surrogates import check_fit
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import FORMAT_VERSION, SUMMARY, Run, read_run
from prgf_tf.reports.statistics import summarize
from prgf_tf.runs.folder import OutputFolder
from prgf_tf.runs.job import Job
from prgf_tf.runs.resuming import resumed


class Recording:
    """Making it refuses a folder that holds another run. Nothing there changes before `begin`."""

    def __init__(
        self, job: Job, path: Path | None, overwrite: bool = False, has_report: bool = True
    ) -> None:
        self._path, self._has_begun = path, False
        self._folder = OutputFolder(path, job.dataset, has_report) if path else None
        self._earlier = earlier = self._folder.earlier_run(overwrite) if self._folder else None
        self.job = resumed(job, earlier) if earlier else job
        # An error may have been a passing one, so those images get another try.
        self.done = {r.image: r for r in earlier.results if r.status != "error"} if earlier else {}
        self.totals = dict(earlier.totals) if earlier else {"total_queries": 0, "seconds": 0.0}
        self.is_summed_up = bool(earlier and (earlier.folder / SUMMARY).exists())

    def take_over(self, known: Iterable[Result]) -> None:
        """Results of the same job from elsewhere, for the images that the folder lacks."""
        if new := {result.image: result for result in known if result.image not in self.done}:
            self.done, self.is_summed_up = self.done | new, False

    def begin(self) -> None:
        if self._folder and not self._has_begun:
            answers, kept = [each.scores for each in self.job.witnesses()], [*self.done.values()]
            self._folder.begin(self.job.identity(), answers, self._earlier, kept, self.totals)
        self._has_begun, self.is_summed_up = True, False

    def add(self, result: Result, totals: dict[str, Any]) -> Result:
        """Returns it as it is kept: without its pixels, where they are on disk."""
        self.begin()
        self.done[result.image] = self._folder.add(result) if self._folder else result
        self.save_totals(totals)
        return self.done[result.image]

    def save_totals(self, totals: dict[str, Any]) -> None:
        self.totals = totals
        if self._folder:
            self._folder.save_totals(totals)

    def finish(self, command: str | None, late: list[Finding]) -> Run:
        self.begin()
        job = self.job
        results = [self.done[name] for name in job.images if name in self.done]
        doubts = [result.warning for result in results if result.attacked]
        findings = job.findings + check_outcome(doubts, job.findings) + check_fit(job.fit_record())
        summary = {
            "format_version": FORMAT_VERSION,
            **summarize(results, job.plan.settings.max_queries),
            **self.totals,
            "fit": job.fit_record(),
            **job.evidence(),
            **summary_keys(findings + late),
            "settings": job.settings(),
            "command": command,
            "versions": versions(),
            "class_names": job.class_names,
        }
        return self._saved(Run(results, summary, self._path))

    def as_it_stands(self) -> Run:
        """A finished run, but a check that it was never given can still speak against it."""
        assert self._path
        run = read_run(self._path)
        known = {record["name"] for record in run.summary.get("checks", [])}
        new = summary_keys([f for f in self.job.findings if f.undermines and f.name not in known])
        summary = dict(run.summary)
        if self.job.is_checked:
            summary |= self.job.evidence()
        if not new["reliable"]:
            summary |= new | {
                key: summary.get(key, []) + new[key] for key in ("warnings", "checks")
            }
        return run if summary == run.summary else self._saved(replace(run, summary=summary))

    def _saved(self, run: Run) -> Run:
        if self._folder:
            self._folder.finish(run)
        return run


def versions() -> dict[str, str]:
    import keras
    import tensorflow as tf

    return {
        "prgf_tf": __version__,
        "python": platform.python_version(),
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        **{name: metadata.version(name) for name in ("numpy", "pillow")},
    }
