"""Runs many attacks on the same images, for `prgf reproduce` and `prgf rank`.

`ExperimentRunner` loads and checks each model once, and gives each attack a folder in which it can
be resumed. Attacks run one after the other, or under a time limit take turns in `run_in_rounds`.
"""

import contextlib
import hashlib
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.backbones import AUTO, SEARCH
from prgf_tf.classifiers.loading.load import load_model, load_surrogates
from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import RUN_MARKER, find_images
from prgf_tf.engine.executor import Executor
from prgf_tf.engine.inputs import choose_surrogates
from prgf_tf.engine.job import Job, job_from_setup
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.run_record import RunRecord
from prgf_tf.engine.settings import Settings
from prgf_tf.engine.setup import Setup, load_setup
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.workflows.attacking import ATTACK_IDENTITY, AttackRun, open_attack
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.paper.cells import file_name_for
from prgf_tf.workflows.paper.outcome_recorder import OutcomeRecorder
from prgf_tf.workflows.paper.outcomes import OutcomesLocation

# A folder's name ends in this many hexadecimal digits of the hash of its job's identity.
_HASH_DIGITS = 8
# Each round adds only this share of the images done, since a round that the time limit cuts short
# enters no figure.
_ROUND_GROWTH = 0.1


@dataclass(frozen=True)
class ExperimentAttack:
    """Runs one attack whose folder is open, either to its end or a few images at a time.

    Attributes:
        attack: The attack, with the results that were known when it was opened.
        recorder: What keeps its results in an outcomes file too, if the user has asked for that.
        executor: What evaluates the models.
        command: The command line, which the summary records.
    """

    attack: AttackRun
    recorder: OutcomeRecorder | None
    executor: Executor
    command: str | None

    @property
    def images(self) -> int:
        """The number of images in the whole attack."""
        return len(self.attack.job.images)

    def run_to_end(self, observer: Observer, title: str) -> Run:
        """Attacks all remaining images, and shows the progress under `title`."""
        for _ in self._record(self.attack.results(self.executor, observer, title)):
            pass
        return self.sum_up(self.images)

    def advance(self, count: int) -> Generator[None, None, None]:
        """Attacks the first `count` images, and yields after each batch. Close it to stop."""
        return self._record(self.attack.batches(self.executor, count))

    def has_finished(self, count: int) -> bool:
        """Returns whether the first `count` images all have a result."""
        return self.attack.has_finished(count)

    def sum_up(self, count: int) -> Run:
        """Returns the run of the first `count` images. With all of them, it finishes the folder."""
        if count < self.images:
            run = self.attack.sum_up(self.command, count)
        else:
            run = self.attack.finish(self.command)
        if self.recorder:
            self.recorder.finish(run, self.command)
        return run

    def _record(self, batches: Generator[list[Result], None, None]) -> Generator[None, None, None]:
        """Hands each batch of results to the recorder, if there is one, and then yields."""
        with contextlib.closing(batches):
            for results in batches:
                if self.recorder:
                    self.recorder.add(results)
                yield


class ExperimentRunner:
    """Runs attacks on the images of `inputs`, each in a folder of its own under `cells/`.

    Attributes:
        output_dir: The folder that holds `cells/`, and that the tables and figures go to.
        observer: What is told of the progress.
    """

    def __init__(
        self, inputs: Inputs, running: RunOptions, executor: Executor, observer: Observer
    ) -> None:
        assert running.folder
        self.output_dir = running.folder
        self.observer = observer
        self._inputs = inputs
        self._running = running
        self._executor = executor
        self._images: Dataset | None = None
        self._models: dict[str, Classifier] = {}
        self._setups: dict[str, Setup] = {}  # by target
        self._surrogates: dict[tuple[str, Shape | None], list[Classifier]] = {}
        self._announced_models: set[str] = set()

    def model(self, name: str) -> Classifier:
        """Returns the target of this name, which is loaded on the first call."""
        if name not in self._models:
            self._models[name] = load_model(name, options=self._inputs.options)
        return self._models[name]

    def images(self) -> Dataset:
        """Returns all images of the input, which is searched on the first call."""
        if self._images is None:
            self._images = find_images(Path(self._inputs.images))
        return self._images

    def run(
        self,
        title: str,
        target: str,
        surrogates: Sequence[str],
        settings: Settings,
        kept_at: OutcomesLocation | None = None,
    ) -> Run:
        """Runs an attack on those images that neither its folder nor its outcomes file has yet."""
        with self.open(target, surrogates, settings, kept_at) as attack:
            return attack.run_to_end(self.observer, title)

    @contextlib.contextmanager
    def open(
        self,
        target: str,
        surrogates: Sequence[str],
        settings: Settings,
        kept_at: OutcomesLocation | None,
    ) -> Iterator[ExperimentAttack]:
        """Locks an attack's folder, and yields the attack with the results that are known already.

        `kept_at` says where the attack's outcomes file is, or is None if none is kept.
        """
        job = self.plan(target, surrogates, settings)
        overwrite = self._running.overwrite
        with contextlib.ExitStack() as stack:
            recorder = None
            if kept_at is not None:
                recorder = stack.enter_context(OutcomeRecorder(kept_at, job, overwrite))
            attack = stack.enter_context(open_attack(job, self._folder_for(job), overwrite))
            attack.take_over(recorder.known if recorder else [])
            yield ExperimentAttack(attack, recorder, self._executor, self._running.command)

    def plan(self, target: str, surrogates: Sequence[str], settings: Settings) -> Job:
        """Returns the checked job of one attack, and loads those models that are not loaded yet."""
        setup = self._setup_for(target, settings)
        models = []
        for name in choose_surrogates(setup.target, surrogates, settings):
            models += self._surrogates_for(name, setup.shape)
        job = job_from_setup(replace(setup, surrogates=models), settings)
        for name, place in job.places.items():
            if name not in self._announced_models:
                self.observer.say(f"{name} runs {place}")
                self._announced_models.add(name)
        return job

    def _setup_for(self, target: str, settings: Settings) -> Setup:
        """Returns the target with its labelled images. Its attacks share it, and so its checks."""
        if target in self._setups:
            self._setups[target].counter.take()  # what earlier runs spent is not this one's
        else:
            inputs = replace(self._inputs, model=self.model(target), images=self.images())
            self._setups[target] = load_setup(inputs, settings)
        setup = self._setups[target]
        self._models[target] = setup.target  # its labels may have made it a multi-label one
        return setup

    def _surrogates_for(self, name: str, shape: Shape) -> list[Classifier]:
        """Returns the models that one entry of `--surrogates` stands for."""
        # What `auto` and `search` load depends on the shape of the target's images.
        key = (name, shape if name in (AUTO, SEARCH) else None)
        if key not in self._surrogates:
            self._surrogates[key] = load_surrogates([name], shape, self._inputs.options)
        return self._surrogates[key]

    def _folder_for(self, job: Job) -> Path:
        """Returns the folder that holds the same run, from any table, or else a new one."""
        cells_dir = self.output_dir / "cells"
        prefix = f"{file_name_for(job.target.name)}_{job.plan.threat.name}_{job.plan.attack.name}"
        earlier = self._find_earlier_run(job, cells_dir, prefix)
        if earlier is not None:
            return earlier

        identity = repr(sorted((job.identity() | job.attack_identity()).items()))
        name = f"{prefix}_{hashlib.sha256(identity.encode()).hexdigest()[:_HASH_DIGITS]}"
        folder = cells_dir / name
        number = 1
        while (folder / RUN_MARKER).exists():
            number += 1
            folder = cells_dir / f"{name}-{number}"
        return folder

    def _find_earlier_run(self, job: Job, cells_dir: Path, prefix: str) -> Path | None:
        """Returns the folder with the most images among those in which the job may resume."""
        images_by_folder: dict[Path, int] = {}
        for marker in sorted(cells_dir.glob(f"{prefix}_*/{RUN_MARKER}")):
            with contextlib.suppress(InputError):  # the folder is damaged, or holds another run
                record = RunRecord.read(marker.parent)
                image_count = record.identity.get("number_images", 0)
                record.compares_answers = not self._running.overwrite
                record.accept_setup(job, ATTACK_IDENTITY)
                record.accept_job(job)
                images_by_folder[marker.parent] = image_count
        if not images_by_folder:
            return None
        return max(images_by_folder, key=lambda folder: images_by_folder[folder])


def run_in_rounds(
    attacks: Sequence[ExperimentAttack], clock: Clock, observer: Observer
) -> Iterator[list[Run]]:
    """Lets the attacks take turns on a growing number of the first images, until the time is up.

    Yields:
        A run for each attack, whenever all of them have finished the same first images. Images of
        a round that is cut short enter no run, since easy images end sooner.
    """
    total = min(attack.images for attack in attacks)
    done = 0
    with observer.progress() as show_progress:
        while done < total:
            round_end = min(total, done + math.ceil(_ROUND_GROWTH * (done + 1)))
            for attack in attacks:
                with contextlib.closing(attack.advance(round_end)) as batches:
                    for _ in batches:
                        if clock.left <= 0 and not attack.has_finished(round_end):
                            return
                        if show_progress:
                            share = max(done / total, clock.elapsed / clock.limit)
                            show_progress(share, f"every row has {done} images")
            done = round_end
            yield [attack.sum_up(done) for attack in attacks]
