"""Collects one attack's results as they come in, in memory and in its output folder if it has one.

Files are written in an order that lets a run stop at any moment. An image's files come before its
line in `results.jsonl`, and `summary.json` comes last, so that it marks a finished run.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from prgf_tf.core.errors import printable
from prgf_tf.core.files import array_bytes, json_text
from prgf_tf.core.finding import Finding
from prgf_tf.data.pixels import encode_png
from prgf_tf.engine.checks.images import classes_left_out
from prgf_tf.engine.checks.outcome import check_outcome
from prgf_tf.engine.checks.surrogates import check_fit
from prgf_tf.engine.job import Job
from prgf_tf.engine.metering import Totals
from prgf_tf.engine.output_folder import OutputFolder, output_stems
from prgf_tf.engine.summary import build_summary
from prgf_tf.results.attack.report import render_report
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.results.saved_files import (
    GALLERY_SIZE,
    LOG,
    REPORT,
    RESULTS,
    SUMMARY,
    original_name,
    read_results,
)
from prgf_tf.results.statistics import summarize_attack


class Recording:
    """Holds the results of one job, including those that an earlier start has left in the folder.

    Attributes:
        job: The job. If it resumes, its probes have the length that was measured at first.
        done: The results so far, by the names of their images.
        is_summed_up: Whether an earlier start has left a summary that still covers `done`.
    """

    def __init__(self, job: Job, folder: OutputFolder | None, stage: str = "") -> None:
        """Reads any earlier results, or raises `DifferentRun` if they are of another attack.

        Args:
            job: The job whose results are recorded.
            folder: Where they are saved. With None, they stay in memory together with their pixels.
            stage: The subfolder of an audit's stage. Without one, the job has the folder to itself,
                and gets an HTML report.
        """
        self.job = job
        self.done: dict[str, Result] = {}
        self.is_summed_up = False
        self._folder = folder
        self._stage = stage
        self._has_begun = False
        self._positions = {name: position for position, name in enumerate(job.images)}
        self._stems = output_stems(job.images) if folder else {}
        self._gallery: list[str] = []  # the images whose clean versions are saved for the report
        if folder:
            has_earlier_results = stage in folder.record.stages
            self.job = folder.record.accept_job(job, stage)
            if has_earlier_results:
                self._read_earlier_results(folder)

    @property
    def waiting(self) -> list[str]:
        """Returns the names of the images that have no result yet."""
        return [name for name in self.job.images if name not in self.done]

    def file_names(self, images: Iterable[str]) -> list[str]:
        """Returns the names of the files that are written for these images, and for the run."""
        names = []
        for image in images:
            stem = self._stems[image]
            names += [f"{stem}.png", f"{stem}.npy"]
        names += [RESULTS, LOG, SUMMARY, REPORT]
        return [self._in_stage(name) for name in names]

    def take_over(self, known: Iterable[Result]) -> None:
        """Adds results of the same job from elsewhere, for the images that have none yet."""
        new = {result.image: result for result in known if result.image not in self.done}
        if new:
            self.done = self.done | new
            self.is_summed_up = False

    def begin(self) -> None:
        """Marks the run as unfinished in its folder. Only the first call changes a file."""
        if self._folder and not self._has_begun:
            self._folder.refuse_foreign(self.file_names(self.waiting))
            self._folder.remove([self._in_stage(SUMMARY)])
            self._folder.save_record()
            self._write_results(self._folder, list(self.done.values()))
            here = self._folder.path / self._stage
            self._gallery = [name for name in self.done if (here / original_name(name)).exists()]
        self._has_begun = True
        self.is_summed_up = False

    def add(self, result: Result) -> Result:
        """Records a result, and returns it as it is kept: without pixels that are on disk."""
        self.begin()
        if self._folder:
            result = self._save(self._folder, result)
        self.done[result.image] = result
        return result

    def finish(self, totals: Totals, command: str | None, late: list[Finding]) -> Run:
        """Returns the run of all images, as `sum_up` does, and writes it to the folder."""
        run = self.sum_up(totals, command, late)
        self.begin()
        self.publish(run)
        return run

    def sum_up(
        self, totals: Totals, command: str | None, late: list[Finding], first: int | None = None
    ) -> Run:
        """Returns the results so far with their summary, and writes nothing.

        Args:
            totals: What the run has cost.
            command: The command line, for the summary.
            late: The findings that only the end of the run could show.
            first: How many of the job's images to cover, counted from its first. By default all.
        """
        job = self.job
        results = [self.done[name] for name in job.images[:first] if name in self.done]
        settings = job.settings()
        early = job.findings
        if first:
            settings["number_images"] = first
            early = _findings_for_first_images(job, first)

        image_warnings = [result.warning for result in results if result.attacked]
        findings = [
            *early,
            *check_outcome(image_warnings, job.findings),
            *check_fit(job.fit_record()),
            *late,
        ]
        figures = summarize_attack(results, job.plan.settings.max_queries) | {
            "fit": job.fit_record()
        }
        summary = build_summary(job, figures, totals, findings, settings, command)
        path = self._folder.path / self._stage if self._folder else None
        return Run(results, summary, path)

    def publish(self, run: Run) -> None:
        """Writes the results in the order of the images, then the report, and last the summary."""
        folder = self._folder
        if not folder:
            return
        self._write_results(folder, run.results, _closing_log_line(run))
        if self._stage:
            folder.remove([self._in_stage(REPORT)])
        else:
            folder.write(REPORT, render_report([run]))
        folder.write(self._in_stage(SUMMARY), json_text(run.summary))

    def _in_stage(self, name: str) -> str:
        """Returns the path of one of this job's files, relative to the output folder."""
        return str(PurePosixPath(self._stage, name))

    def _read_earlier_results(self, folder: OutputFolder) -> None:
        folder.refuse_foreign([self._in_stage(RESULTS), self._in_stage(LOG)])
        path = folder.path / self._in_stage(RESULTS)
        results = read_results(path) if path.exists() else []
        # The cause of an error may have passed, so those images get another try.
        self.done = {result.image: result for result in results if result.status != "error"}
        self.is_summed_up = (folder.path / self._in_stage(SUMMARY)).exists()

    def _save(self, folder: OutputFolder, result: Result) -> Result:
        """Writes a result's images and then its line, and returns the result without the pixels."""
        if result.adversarial is not None and result.png is not None:
            stem = self._stems[result.image]
            folder.write(self._in_stage(f"{stem}.png"), result.png)
            folder.write(self._in_stage(f"{stem}.npy"), array_bytes(result.adversarial))
            result = replace(result, output=stem)
            self._update_gallery(folder, result)
        folder.append(self._in_stage(RESULTS), _json_line(result))
        folder.append(self._in_stage(LOG), _log_line(result))
        return Result.from_record(result.as_record())

    def _write_results(
        self, folder: OutputFolder, results: list[Result], closing_log_line: str = ""
    ) -> None:
        """Replaces `results.jsonl` and the text log with these results."""
        folder.write_changing(self._in_stage(RESULTS), "".join(map(_json_line, results)))
        log = "".join(map(_log_line, results)) + closing_log_line
        folder.write_changing(self._in_stage(LOG), log)

    def _update_gallery(self, folder: OutputFolder, result: Result) -> None:
        """Keeps the clean images of the first few successes, which the report shows.

        "First" goes by the order of the images, not of the results, so a late one may displace one
        that is saved already.
        """
        if self._stage or result.status != "success" or result.clean is None:
            return
        candidates = sorted([*self._gallery, result.image], key=lambda name: self._positions[name])
        self._gallery = candidates[:GALLERY_SIZE]
        if result.image in self._gallery:
            folder.write(original_name(result.image), encode_png(result.clean))
        folder.remove(original_name(name) for name in candidates[GALLERY_SIZE:])


def _json_line(result: Result) -> str:
    return json.dumps(result.as_record()) + "\n"


def _log_line(result: Result) -> str:
    """Returns an image's line of the text log, in the wording of the PRGF authors' program."""
    outcomes = {
        "success": f"succeed; queries: {result.queries}",
        "failure": "fail.",
        "misclassified": "original misclassified.",
        "error": f"error: {result.message}",
    }
    return printable(f"{result.image} {outcomes[result.status]}") + "\n"


def _closing_log_line(run: Run) -> str:
    """Returns the last line of the text log. A figure that does not exist is written as "nan"."""
    rate = run.summary["success_rate"]
    mean = run.summary["mean_queries"]
    rate_text = "nan" if rate is None else rate
    mean_text = "nan" if mean is None else mean
    return f"Success rate: {rate_text}, Queries on success: {mean_text}\n"


def _findings_for_first_images(job: Job, count: int) -> list[Finding]:
    """Returns the job's findings for its first `count` images, which may lack some classes."""
    dataset = job.dataset
    left_out = [*dataset.entries[count:], *dataset.left_out]
    covered = replace(dataset, entries=dataset.entries[:count], left_out=left_out)
    others = [finding for finding in job.findings if finding.name != classes_left_out.__name__]
    return [*others, *classes_left_out(covered, job.target.num_classes)]
