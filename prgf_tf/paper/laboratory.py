"""Runs many attacks on the same images, loading each model once."""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import RUN_MARKER, find_images
from prgf_tf.engine.work import Executor
from prgf_tf.loading.backbones import AUTO, SEARCH
from prgf_tf.loading.load import load_model, load_surrogates
from prgf_tf.loading.options import LoadOptions
from prgf_tf.paper.cells import file_name_for
from prgf_tf.paper.keeping import Keeper
from prgf_tf.paper.outcomes import Place
from prgf_tf.reports.saved_run import Run
from prgf_tf.runs.attacking import run_job
from prgf_tf.runs.earlier_run import EarlierRun
from prgf_tf.runs.inputs import (
    Inputs,
    Loaded,
    choose_surrogates,
    load_inputs,
)
from prgf_tf.runs.job import Job, job_on
from prgf_tf.runs.resuming import resumed, with_same_settings
from prgf_tf.settings import Settings


@dataclass(kw_only=True)
class Laboratory:
    input_dir: Path
    first_label: int | None = None
    labels: Path | None
    number_images: int
    output_dir: Path
    overwrite: bool
    options: LoadOptions
    executor: Executor
    command: str
    progress: Callable[[str, int], AbstractContextManager[Callable[[Any], None]]]
    tell: Callable[[str], None] = lambda line: None
    _told: set[str] = field(default_factory=set)
    _models: dict[str, Classifier] = field(default_factory=dict)
    _surrogates: dict[Any, list[Classifier]] = field(default_factory=dict)
    _loaded: dict[str, Loaded] = field(default_factory=dict)
    _images: Dataset | None = None

    def model(self, name: str) -> Classifier:
        if name not in self._models:
            self._models[name] = load_model(name, options=self.options)
        return self._models[name]

    def images(self) -> Dataset:
        self._images = self._images or find_images(self.input_dir)
        return self._images

    def plan(self, target: str, surrogates: Sequence[str], settings: Settings) -> Job:
        model = self.model(target)
        counted_from = model.evaluations
        if target not in self._loaded:
            inputs = Inputs(
                model, self.images(), self.labels, self.number_images, first_label=self.first_label
            )
            self._loaded[target] = load_inputs(inputs, settings)
        loaded = self._loaded[target]
        if loaded.examination.target is not model:  # its labels have made it a multi-label one
            self._models[target], counted_from = loaded.examination.target, loaded.counted_from
        examination = loaded.examination
        used = []
        for name in choose_surrogates(model, surrogates, settings):
            key = name, examination.shape if name in (AUTO, SEARCH) else None
            if key not in self._surrogates:
                self._surrogates[key] = load_surrogates([name], examination.shape, self.options)
            used += self._surrogates[key]
        job = job_on(replace(loaded, counted_from=counted_from), used, settings)
        for name, place in job.places.items():
            if name not in self._told:
                self.tell(f"{name} runs {place}")
        self._told.update(job.places)
        return job

    def run(
        self,
        title: str,
        target: str,
        surrogates: Sequence[str],
        settings: Settings,
        kept_at: Place | None = None,
    ) -> Run:
        """Goes on with the run, or only reads it, where its folder or kept outcomes have it."""
        job = self.plan(target, surrogates, settings)
        start = partial(
            run_job,
            job,
            output_dir=self._folder_for(job),
            overwrite=self.overwrite,
            executor=self.executor,
            command=self.command,
        )
        with self.progress(title, len(job.dataset.entries)) as advance:
            if not kept_at:
                return start(on_result=advance)
            with Keeper(kept_at, job, self.overwrite) as keeper:
                run = start(known=keeper.known, on_result=lambda r: advance(keeper.add(r)))
                keeper.finish(run, self.command)
                return run

    def _folder_for(self, job: Job) -> Path:
        """The cell that holds most of the same run, from whichever table, or else a new one."""
        cells = self.output_dir / "cells"
        stem = f"{file_name_for(job.target.name)}_{job.plan.threat.name}_{job.plan.attack.name}"
        accept = with_same_settings if self.overwrite else resumed
        fitting = []
        for marker in sorted(cells.glob(f"{stem}_*/{RUN_MARKER}")):
            with contextlib.suppress(InputError):
                accept(job, earlier := EarlierRun.read(marker.parent))
                fitting.append(earlier)
        if fitting:
            return max(fitting, key=lambda each: each.identity.get("number_images", 0)).folder
        digest = hashlib.sha256(repr(sorted(job.identity().items())).encode()).hexdigest()[:8]
        names = (f"{stem}_{digest}" + f"-{n}" * (n > 1) for n in itertools.count(1))
        return next(cells / name for name in names if not (cells / name / RUN_MARKER).exists())
