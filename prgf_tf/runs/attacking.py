"""Carries one attack out on all images: saves each result, and sums up."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path

from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.work import Executor
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import Run
from prgf_tf.runs.driver import Meter, drive, feed_of, watch_for_change
from prgf_tf.runs.folder import locked
from prgf_tf.runs.job import Job
from prgf_tf.runs.recording import Recording


def run_job(
    job: Job,
    *,
    output_dir: Path | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    command: str | None = None,
    known: Iterable[Result] = (),
    on_result: Callable[[Result], object] = lambda result: None,
    on_batch: Callable[[], object] = lambda: None,
) -> Run:
    executor = executor or LocalExecutor()
    meter = Meter(job.target, executor, job.counted_from)
    with locked(output_dir):
        recording = Recording(job, output_dir, overwrite)
        recording.take_over(known)
        job, meter.earlier = recording.job, recording.totals
        is_finished = recording.is_summed_up and recording.done.keys() >= set(job.images)
        if not is_finished:
            recording.begin()
        for result in recording.done.values():
            on_result(result)
        if is_finished:
            return recording.as_it_stands()
        changes = watch_for_change(job, executor)
        feed = feed_of(map(job.task, job.samples(skip=set(recording.done))))
        try:
            with contextlib.closing(drive(executor, job.work(), feed)) as batches:
                for batch in batches:
                    for result in batch:
                        recording.add(result, meter.totals())
                        on_result(result)
                    on_batch()
            late = changes()
        finally:
            recording.save_totals(meter.totals())
        return recording.finish(command, late)
