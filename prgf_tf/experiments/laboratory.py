"""Runs many attacks on the same images, loading each model once."""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.load import load_model
from prgf_tf.classifiers.network import LoadOptions
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import find_images, label_images
from prgf_tf.engine.job import Job, choose_surrogates, classes_of, input_shape, plan_job
from prgf_tf.engine.runner import Executor, run_job
from prgf_tf.experiments.cells import short_name
from prgf_tf.results.saved_run import Run
from prgf_tf.settings import Settings


@dataclass(kw_only=True)
class Laboratory:
    input_dir: Path
    labels: Path | None
    number_images: int
    output_dir: Path
    overwrite: bool
    options: LoadOptions
    executor: Executor
    command: str
    progress: Callable[[str, int], AbstractContextManager[Callable[[Any], None]]]
    _models: dict[str, Classifier] = field(default_factory=dict)
    _images: Dataset | None = None

    def model(self, name: str) -> Classifier:
        if name not in self._models:
            self._models[name] = load_model(name, options=self.options)
        return self._models[name]

    def images(self) -> Dataset:
        self._images = self._images or find_images(self.input_dir)
        return self._images

    def plan(self, target: str, surrogates: Sequence[str], settings: Settings) -> Job:
        images, model = self.images(), self.model(target)
        input_shape(model, images)
        classes = classes_of(model)
        dataset = label_images(images, self.input_dir, self.labels, self.number_images, classes)
        used = choose_surrogates(model, surrogates, settings)
        return plan_job(model, [self.model(name) for name in used], dataset, settings)

    def run(self, title: str, target: str, surrogates: Sequence[str], settings: Settings) -> Run:
        """Goes on with the run, or only reads it, where its folder already has it."""
        counted_from = self.model(target).evaluations
        job = self.plan(target, surrogates, settings)
        with self.progress(title, len(job.dataset.entries)) as advance:
            return run_job(
                job,
                output_dir=self.output_dir / "cells" / _folder_name(job),
                overwrite=self.overwrite,
                executor=self.executor,
                counted_from=counted_from,
                command=self.command,
                on_result=advance,
            )


def _folder_name(job: Job) -> str:
    """Readable, and the same for the same run in whichever table."""
    digest = hashlib.sha256(repr(sorted(job.identity().items())).encode()).hexdigest()[:8]
    target = re.sub(r"\W+", "-", short_name(job.target.name))[-40:]
    return f"{target}_{job.plan.settings.norm}_{job.plan.settings.method}_{digest}"
