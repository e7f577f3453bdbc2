"""Runs many attacks on the same images, loading each model once."""

import contextlib
import hashlib
import itertools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.backbones import AUTO, SEARCH
from prgf_tf.classifiers.loading.load import load_model, load_surrogates
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import RUN_MARKER, find_images
from prgf_tf.engine.executor import Executor
from prgf_tf.engine.inputs import choose_surrogates
from prgf_tf.engine.job import Job, job_on
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.run_record import RunRecord
from prgf_tf.engine.settings import Settings
from prgf_tf.engine.setup import Setup, load_setup
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.workflows.attacking import IDENTITY, AttackRun, open_attack
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.paper.cells import file_name_for
from prgf_tf.workflows.paper.keeping import Keeper
from prgf_tf.workflows.paper.outcomes import Place


@dataclass(frozen=True)
class OpenAttack:
    """An attack whose folder is open. Its results also go to the kept outcomes, if any."""

    attack: AttackRun
    keeper: Keeper | None
    executor: Executor
    command: str | None

    @property
    def images(self) -> int:
        return len(self.attack.job.images)

    def run_to_end(self, observer: Observer, title: str) -> Run:
        for _ in self._kept(self.attack.results(self.executor, observer, title)):
            pass
        return self.sum_up(self.images)

    def advance(self, first: int) -> Generator[None, None, None]:
        """Attacks the first so many images, and yields after each batch. Close it to stop."""
        return self._kept(self.attack.batches(self.executor, first))

    def has_finished(self, first: int) -> bool:
        return self.attack.has_finished(first)

    def sum_up(self, first: int) -> Run:
        """Returns the run of the first so many images. With all of them, the folder is finished."""
        if first < self.images:
            run = self.attack.sum_up(self.command, first)
        else:
            run = self.attack.finish(self.command)
        if self.keeper:
            self.keeper.finish(run, self.command)
        return run

    def _kept(self, batches: Generator[list[Result], None, None]) -> Generator[None, None, None]:
        with contextlib.closing(batches):
            for results in batches:
                if self.keeper:
                    self.keeper.add(results)
                yield


class Laboratory:
    """Runs attacks on the images of `inputs`, each in a folder of its own under `cells/`."""

    def __init__(
        self, inputs: Inputs, running: RunOptions, executor: Executor, observer: Observer
    ) -> None:
        assert running.folder
        self.output_dir = running.folder
        self._inputs, self._running = inputs, running
        self._executor, self.observer = executor, observer
        self._images: Dataset | None = None
        self._models: dict[str, Classifier] = {}
        self._setups: dict[str, Setup] = {}  # by target
        self._surrogates: dict[tuple[str, Shape | None], list[Classifier]] = {}
        self._announced: set[str] = set()

    def model(self, name: str) -> Classifier:
        if name not in self._models:
            self._models[name] = load_model(name, options=self._inputs.options)
        return self._models[name]

    def images(self) -> Dataset:
        self._images = self._images or find_images(Path(self._inputs.images))
        return self._images

    def plan(self, target: str, surrogates: Sequence[str], settings: Settings) -> Job:
        if target in self._setups:
            self._setups[target].counter.take()  # what earlier runs spent is not this one's
        else:
            inputs = replace(self._inputs, model=self.model(target), images=self.images())
            self._setups[target] = load_setup(inputs, settings)
        setup = self._setups[target]
        self._models[target] = setup.target  # its labels may have made it a multi-label one
        used = []
        for name in choose_surrogates(setup.target, surrogates, settings):
            key = name, setup.shape if name in (AUTO, SEARCH) else None
            if key not in self._surrogates:
                self._surrogates[key] = load_surrogates([name], setup.shape, self._inputs.options)
            used += self._surrogates[key]
        job = job_on(replace(setup, surrogates=used), settings)
        for name, place in job.places.items():
            if name not in self._announced:
                self.observer.say(f"{name} runs {place}")
        self._announced.update(job.places)
        return job

    def run(
        self,
        title: str,
        target: str,
        surrogates: Sequence[str],
        settings: Settings,
        kept_at: Place | None = None,
    ) -> Run:
        """Runs an attack on the images that neither its folder nor the kept outcomes have."""
        with self.open(target, surrogates, settings, kept_at) as attack:
            return attack.run_to_end(self.observer, title)

    @contextlib.contextmanager
    def open(
        self, target: str, surrogates: Sequence[str], settings: Settings, kept_at: Place | None
    ) -> Iterator[OpenAttack]:
        """Locks an attack's folder, and yields it with the results that are known already."""
        job, running = self.plan(target, surrogates, settings), self._running
        with contextlib.ExitStack() as stack:
            keeper = kept_at and stack.enter_context(Keeper(kept_at, job, running.overwrite))
            attack = stack.enter_context(open_attack(job, self._folder_for(job), running.overwrite))
            attack.take_over(keeper.known if keeper else [])
            yield OpenAttack(attack, keeper, self._executor, running.command)

    def _folder_for(self, job: Job) -> Path:
        """Returns the folder that holds most of the same run, from any table, or else a new one."""
        cells = self.output_dir / "cells"
        stem = f"{file_name_for(job.target.name)}_{job.plan.threat.name}_{job.plan.attack.name}"
        images_by_folder = {}
        for marker in sorted(cells.glob(f"{stem}_*/{RUN_MARKER}")):
            with contextlib.suppress(InputError):
                record = RunRecord.read(marker.parent)
                images = record.identity.get("number_images", 0)
                record.compares_answers = not self._running.overwrite
                record.accept_setup(job, IDENTITY)
                record.accept_job(job)
                images_by_folder[marker.parent] = images
        if images_by_folder:
            return max(images_by_folder, key=images_by_folder.__getitem__)
        identity = repr(sorted((job.identity() | job.attack_identity()).items()))
        first = cells / f"{stem}_{hashlib.sha256(identity.encode()).hexdigest()[:8]}"
        others = (first.with_name(f"{first.name}-{number}") for number in itertools.count(2))
        paths = itertools.chain([first], others)
        return next(path for path in paths if not (path / RUN_MARKER).exists())
