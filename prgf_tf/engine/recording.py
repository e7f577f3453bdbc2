"""One attack's results as they come in: in memory, and in its output folder if it has one."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath

from prgf_tf.core.errors import printable
from prgf_tf.core.files import array_bytes, json_text
from prgf_tf.core.finding import Finding
from prgf_tf.data.pixels import encode_png
from prgf_tf.engine.checks.outcome import check_outcome
from prgf_tf.engine.checks.surrogates import check_fit
from prgf_tf.engine.job import Job
from prgf_tf.engine.metering import Totals
from prgf_tf.engine.output_folder import OutputFolder, output_stems
from prgf_tf.engine.summary import summary_of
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
    """The results of a job, with those that an earlier start has left in the folder.

    `stage` is the subfolder of an audit's stage. Without one, the job has the folder to itself, and
    gets a report. Making a recording refuses a folder that holds another attack.
    """

    def __init__(self, job: Job, folder: OutputFolder | None, stage: str = "") -> None:
        self.job, self._folder, self._stage = job, folder, stage
        self.done: dict[str, Result] = {}
        self.is_summed_up = self._has_begun = False
        self._places = {name: place for place, name in enumerate(job.images)}
        self._stems = output_stems(job.images) if folder else {}
        self._gallery: list[str] = []
        if folder:
            has_earlier_results = stage in folder.record.stages
            self.job = folder.record.accept_job(job, stage)
            if has_earlier_results:
                self._read(folder)

    def _read(self, folder: OutputFolder) -> None:
        folder.refuse_foreign(map(self._name, (RESULTS, LOG)))
        path = folder.path / self._name(RESULTS)
        results = read_results(path) if path.exists() else []
        # An error may have been a passing one, so those images get another try.
        self.done = {result.image: result for result in results if result.status != "error"}
        self.is_summed_up = (folder.path / self._name(SUMMARY)).exists()

    def file_names(self, images: Iterable[str]) -> list[str]:
        """Returns the names of the files that are written for the run and for these images."""
        stems = (self._stems[image] for image in images)
        of_images = [f"{stem}{suffix}" for stem in stems for suffix in (".png", ".npy")]
        return [self._name(name) for name in (*of_images, RESULTS, LOG, SUMMARY, REPORT)]

    @property
    def waiting(self) -> list[str]:
        """The images that have no result yet."""
        return [name for name in self.job.images if name not in self.done]

    def take_over(self, known: Iterable[Result]) -> None:
        """Adds results of the same job from elsewhere, for the images that have none."""
        if new := {result.image: result for result in known if result.image not in self.done}:
            self.done, self.is_summed_up = self.done | new, False

    def begin(self) -> None:
        """Marks the run as unfinished in its folder. Only the first call changes a file."""
        if self._folder and not self._has_begun:
            self._folder.refuse_foreign(self.file_names(self.waiting))
            self._folder.remove([self._name(SUMMARY)])
            self._folder.save_record()
            self._write_results(self._folder, list(self.done.values()))
            here = self._folder.path / self._stage
            self._gallery = [name for name in self.done if (here / original_name(name)).exists()]
        self._has_begun, self.is_summed_up = True, False

    def add(self, result: Result) -> Result:
        """Returns the result as it is kept, which is without its pixels if those are on disk."""
        self.begin()
        self.done[result.image] = self._save(self._folder, result) if self._folder else result
        return self.done[result.image]

    def finish(self, totals: Totals, command: str | None, late: list[Finding]) -> Run:
        """Sums the results up, and writes them to the folder."""
        run = self.sum_up(totals, command, late)
        self.begin()
        self.publish(run)
        return run

    def sum_up(
        self, totals: Totals, command: str | None, late: list[Finding], first: int | None = None
    ) -> Run:
        """Returns the run of all images, or of the `first` so many.

        `late` has the findings that only the end of the run could show.
        """
        job = self.job
        results = [self.done[name] for name in job.images[:first] if name in self.done]
        settings = job.settings() | ({"number_images": first} if first else {})
        doubts = [result.warning for result in results if result.attacked]
        findings = job.findings + check_outcome(doubts, job.findings) + check_fit(job.fit_record())
        figures = summarize_attack(results, job.plan.settings.max_queries) | {
            "fit": job.fit_record()
        }
        summary = summary_of(job, figures, totals, findings + late, settings, command)
        return Run(results, summary, self._folder.path / self._stage if self._folder else None)

    def publish(self, run: Run) -> None:
        """Writes the results in the order of the images, the report, and at last the summary."""
        if not (folder := self._folder):
            return
        rate, mean = (
            "nan" if figure is None else figure
            for figure in (run.summary["success_rate"], run.summary["mean_queries"])
        )
        last_line = f"Success rate: {rate}, Queries on success: {mean}\n"
        self._write_results(folder, run.results, last_line)
        if self._stage:
            folder.remove([self._name(REPORT)])
        else:
            folder.write(REPORT, render_report([run]))
        folder.write(self._name(SUMMARY), json_text(run.summary))

    def _name(self, name: str) -> str:
        return str(PurePosixPath(self._stage, name))

    def _save(self, folder: OutputFolder, result: Result) -> Result:
        """Writes the images, and then the line that vouches for them."""
        if result.adversarial is not None and result.png is not None:
            stem = self._stems[result.image]
            folder.write(self._name(f"{stem}.png"), result.png)
            folder.write(self._name(f"{stem}.npy"), array_bytes(result.adversarial))
            result = replace(result, output=stem)
            self._offer_to_gallery(folder, result)
        folder.append(self._name(RESULTS), _json_line(result))
        folder.append(self._name(LOG), _log_line(result))
        return Result.from_record(result.as_record())

    def _write_results(
        self, folder: OutputFolder, results: list[Result], last_log_line: str = ""
    ) -> None:
        folder.write_changing(self._name(RESULTS), "".join(map(_json_line, results)))
        folder.write_changing(self._name(LOG), "".join(map(_log_line, results)) + last_log_line)

    def _offer_to_gallery(self, folder: OutputFolder, result: Result) -> None:
        """Keeps the clean images of the first successes, in the order of the images."""
        if self._stage or result.status != "success" or result.clean is None:
            return
        self._gallery = sorted([*self._gallery, result.image], key=self._places.__getitem__)
        if result.image in self._gallery[:GALLERY_SIZE]:
            folder.write(original_name(result.image), encode_png(result.clean))
        folder.remove(map(original_name, self._gallery[GALLERY_SIZE:]))
        del self._gallery[GALLERY_SIZE:]


def _json_line(result: Result) -> str:
    return json.dumps(result.as_record()) + "\n"


def _log_line(result: Result) -> str:
    outcome = {
        "success": f"succeed; queries: {result.queries}",
        "failure": "fail.",
        "misclassified": "original misclassified.",
        "error": f"error: {result.message}",
    }[result.status]
    return printable(f"{result.image} {outcome}") + "\n"
