"""One track's way through the images. All its stages run at once, and share their batches."""

import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Generator, Iterator, Sequence

from prgf_tf.core.clock import Clock
from prgf_tf.core.finding import Finding
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.data.dataset import Entry, Sample
from prgf_tf.engine.executor import Executor, run_tasks
from prgf_tf.engine.job import Task
from prgf_tf.engine.metering import Meter, QueryCounter, Totals
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.engine.recording import Recording
from prgf_tf.results.result import Result
from prgf_tf.workflows.auditing.cost import Workload
from prgf_tf.workflows.auditing.descent import Record, Stage
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.second_opinion import SecondOpinions

_FEWEST = 2  # images under way in a process
_FIRST_LARGE, _FIRST_SMALL, _FIRST_VALUES = 8, 32, 2**17  # they fill the first batches
_FIRST_EXPENSIVE = 1  # large image with gradients on a CPU; others would delay the first figure
_FIRST_OF_A_FEW = 4  # the same where only the last of a few images matters
_SHARE_OF_TIME_LEFT = 1 / 3
_AHEAD = 4  # times the images that are covered


class Track:
    """The white-box or the black-box attacks of an audit, and what they have found so far.

    Making it refuses a folder whose stages had other settings or surrogates.
    """

    def __init__(
        self,
        name: str,
        plan: AuditPlan,
        order: Sequence[Entry],
        folder: OutputFolder | None,
        strategy: GradientStrategy | None = None,
    ) -> None:
        self.name, self._plan, self._order = name, plan, order
        self._folder, self._strategy, self._rungs = folder, strategy, plan.rungs(name)
        self.workload = Workload.of(plan, name)
        self.records: dict[str, Record] = defaultdict(Record)
        self._recordings: dict[Stage, Recording] = {}
        self._second_rungs = plan.second_opinions() if strategy else []
        self._longer_search = plan.longer_search() if strategy else None
        self._opinions = SecondOpinions(
            len(order), plan.has_large_images, bool(self._longer_search)
        )
        stages = [s for rung in reversed(self._second_rungs + self._rungs) for s in rung]
        for stage in filter(None, [*stages, self._longer_search]):
            if folder and str(stage.folder) in folder.record.stages:
                self._recording(stage)
        self._finished: set[str] = set()
        self._under_way: dict[str, tuple[int, Sample, Stage]] = {}
        self._ready: deque[Task] = deque()
        # These hold places in the order.
        self._waiting = deque(i for i, entry in enumerate(order) if self._next_stage(entry.name))
        self._waiting_at_first = len(self._waiting)
        self._doubted: deque[int] = deque()
        self._passed = 0
        self._catch_up()

    @property
    def covered(self) -> int:
        """The number of images from the start of the order that are all done.

        Easy images finish first, so only an unbroken run from the start is a fair sample.
        """
        return len(self.workload.covered)

    @property
    def has_work(self) -> bool:
        return bool(self._waiting or self._doubted)

    def run(self, executor: Executor, clock: Clock, enough: float) -> Generator[None, None, None]:
        """Yields after each batch. It takes no more than the first `enough` images."""
        job, load = self._plan.first_job(self.name, self._strategy), self.workload
        so_far = Totals(load.spent, load.seconds)
        meter = Meter(QueryCounter(job.target), executor, so_far, clock.now)
        sizes = self._plan.sizes(executor.device, self.name)
        filling = min(max(_FIRST_VALUES // self._plan.setup.dim, _FIRST_LARGE), _FIRST_SMALL)
        first = filling = sizes.images_at_once if sizes.on_gpu else filling
        if self._strategy and self._plan.has_large_images and not sizes.on_gpu:
            first = _FIRST_EXPENSIVE if math.isinf(enough) else _FIRST_OF_A_FEW

        def feed(room: int) -> Iterator[Task]:
            window = self._window(first, clock.left, executor.processes)
            for _ in range(room):
                if not self._ready and len(self._under_way) < window:
                    self._take_on_next(filling * executor.processes, enough)
                if not self._ready:
                    return
                yield self._ready.popleft()

        with contextlib.closing(run_tasks(executor, job, feed)) as batches:
            for results in batches:
                for result in results:
                    self._add(result)
                load.spent, load.seconds = meter.update()
                load.begun = self._waiting_at_first - len(self._waiting)
                yield

    def sum_up(self, command: str | None, late: list[Finding]) -> None:
        """Writes the summary of each stage that has new results."""
        for stage, recording in self._recordings.items():
            if self._folder and recording.done and not recording.is_summed_up:
                totals = self._folder.record.stage_totals.get(str(stage.folder), Totals())
                recording.finish(totals, command, late)

    def _window(self, first: int, seconds_left: float, processes: int) -> float:
        """Returns how many images may be under way.

        Many fill the batches, but a stop loses their work, and the figure waits for them.
        """
        usual = max(first * processes, 2 * len(self._finished))
        if math.isinf(seconds_left):  # by counts alone, so that `total_queries` repeats
            return usual
        each = self.workload.seconds_each
        affordable = seconds_left / (each * self.workload.an_image) if each else 0
        return min(usual, max(_FEWEST * processes, _SHARE_OF_TIME_LEFT * affordable))

    def _take_on_next(self, filling: int, enough: float) -> None:
        """Begins the next image, unless that is far ahead of a hard one that is under way."""
        furthest = _AHEAD * (self.covered + filling)
        if self._doubted:
            self._take_on(self._doubted.popleft())
        elif self._waiting and self._waiting[0] < (
            min(furthest, enough) if self._under_way else enough
        ):
            self._take_on(self._waiting.popleft())

    def _take_on(self, place: int, sample: Sample | None = None) -> None:
        entry = self._order[place]
        if stage := self._next_stage(entry.name):
            sample = sample or self._plan.setup.sample(entry)
            self._under_way[entry.name] = place, sample, stage
            self._ready.append(self._recording(stage).job.task(sample))

    def _add(self, result: Result) -> None:
        place, sample, stage = self._under_way.pop(result.image)
        self.records[result.image].add(stage, self._recording(stage).add(result), self._plan.ladder)
        if self._folder:
            totals, name = self._folder.record.stage_totals, str(stage.folder)
            seconds = (self.workload.seconds_each or 0.0) * result.evaluations
            totals[name] = totals.get(name, Totals()).plus(result.evaluations, seconds)
        self._take_on(place, sample)
        self._catch_up()

    def _next_stage(self, image: str) -> Stage | None:
        """Returns the image's next stage without a result, or else notes that it is done."""
        record, is_doubted = self.records[image], image in self._opinions.under_way
        while stage := self._stage_due(record, is_doubted):
            kept = self._recordings[stage].done if stage in self._recordings else {}
            if image not in kept:
                return stage
            record.add(stage, kept[image], self._plan.ladder)
            self.workload.kept += kept[image].queries
        if is_doubted:
            self._opinions.finish(image, record.was_caught)
        else:
            self._finished.add(image)
            self.workload.unfinished -= 1
        return None

    def _stage_due(self, record: Record, is_doubted: bool) -> Stage | None:
        if not is_doubted:
            return record.next_stage(self._rungs)
        if record.was_caught and self._longer_search and self._longer_search not in record.stages:
            return self._longer_search
        return record.next_stage(self._second_rungs)

    def _catch_up(self) -> None:
        """Goes along the finished images, first for second opinions and then to cover them."""
        order, opinions = self._order, self._opinions
        while self._passed < len(order) and (name := order[self._passed].name) in self._finished:
            if self.records[name].next_stage(self._second_rungs):
                if opinions.must_wait:
                    break
                if opinions.takes(name) and self._next_stage(name):
                    self._doubted.append(self._passed)
            self._passed += 1
        while self.covered < self._passed and order[self.covered].name not in opinions.under_way:
            results = self.records[order[self.covered].name].results
            self.workload.covered.append(sum(result.queries for result in results))

    def _recording(self, stage: Stage) -> Recording:
        if stage not in self._recordings:
            job = self._plan.job_for(stage, self._strategy)
            self._recordings[stage] = Recording(job, self._folder, str(stage.folder))
        return self._recordings[stage]
