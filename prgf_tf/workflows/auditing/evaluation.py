"""Takes an audit's images through the stages of its white-box or its black-box evaluation.

A stage is one attack at one ε. All stages run in one engine and share its batches, so an image gets
its next stage as soon as its last has ended. In the white-box evaluation, some of the images that
stay robust also get a second opinion from independent attacks.
"""

import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from prgf_tf.classifiers.batch_sizes import WorkSizes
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
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.stages import ImageHistory, Stage

# The *window* is the number of images that may be under way at once. A wide one fills the batches,
# but a stop loses the work on all of them, and the running figure waits for them.

# On a CPU, the first window has images with about this many values in all, within the two bounds.
_VALUES_TO_FILL_BATCHES = 2**17
_MIN_IMAGES_TO_FILL_BATCHES = 8
_MAX_IMAGES_TO_FILL_BATCHES = 32
# Gradients of large images are so slow on a CPU that more images would delay the first figure.
_FIRST_WINDOW_IF_EXPENSIVE = 1
# In a profile's turn of a few images, only the end of the last one matters, so more may start.
_FIRST_WINDOW_IF_EXPENSIVE_IN_A_TURN = 4
# The window widens by this many for each finished image, as a stop then loses a smaller share.
_WINDOW_PER_FINISHED_IMAGE = 2
# Under a time limit, the images under way should take no more than this share of the time left.
_MAX_SHARE_OF_TIME_LEFT = 1 / 3
# However little time is left, this many images may be under way in each process.
_MIN_WINDOW_PER_PROCESS = 2
# The work reaches at most this many times as far along the order as the covered images and a full
# batch do. One hard image would otherwise hold the figure back while all others are attacked.
_MAX_RUN_AHEAD = 4

# So many robust images get a second opinion at the least. Large images cost more, so fewer do.
_MIN_SECOND_OPINIONS = 12
_MIN_SECOND_OPINIONS_IF_LARGE = 3
# In a big audit the sample grows to this share of all images.
_SECOND_OPINION_SHARE = 0.02


class _ImageUnderWay(NamedTuple):
    """This is an image that is being attacked, with its place in the audit's order."""

    place: int
    sample: Sample
    stage: Stage


class EvaluationRun:
    """Runs the white-box or the black-box attacks of an audit, and keeps what they have found.

    Images are taken in the audit's order, and a *place* is an index into that order. Results that
    an earlier start has left in the folder are used again.

    Attributes:
        name: `WHITE_BOX` or `BLACK_BOX`.
        histories: What is known of each image, by its name.
        workload: What the evaluation has cost so far, and is likely to cost.
    """

    def __init__(
        self,
        name: str,
        plan: AuditPlan,
        order: Sequence[Entry],
        folder: OutputFolder | None,
        strategy: GradientStrategy | None = None,
    ) -> None:
        """Reads earlier results, and refuses stages that had other settings or surrogates.

        The white-box evaluation, and only that, gets the `strategy` that the control has chosen.
        """
        self.name = name
        self.histories: dict[str, ImageHistory] = defaultdict(ImageHistory)
        self.workload = Workload.guess_for(plan, name)
        self._plan = plan
        self._order = order
        self._folder = folder
        self._strategy = strategy

        self._main_stages = plan.stages_by_epsilon(name)
        self._second_opinion_stages = plan.second_opinion_stages() if strategy else []
        self._longer_search = plan.longer_search_stage() if strategy else None
        self._second_opinions = SecondOpinionSample(
            len(order), plan.has_large_images, has_longer_search=self._longer_search is not None
        )
        self._recordings: dict[Stage, Recording] = {}
        if folder:
            self._read_earlier_stages(folder)

        self._finished: set[str] = set()  # the images that are through their main stages
        self._under_way: dict[str, _ImageUnderWay] = {}
        self._ready_tasks: deque[Task] = deque()  # They wait for room in the engine.
        self._waiting_places = deque(
            place for place, entry in enumerate(order) if self._advance_history(entry.name)
        )
        self._waiting_at_start = len(self._waiting_places)
        self._second_opinion_places: deque[int] = deque()  # They go before the waiting ones.
        self._screened = 0  # Up to this place it is settled which images get a second opinion.
        self._catch_up()

    def _read_earlier_stages(self, folder: OutputFolder) -> None:
        """Opens the recording of each stage that an earlier start has begun."""
        stages = []
        for stages_at_epsilon in reversed(self._second_opinion_stages + self._main_stages):
            stages += stages_at_epsilon
        if self._longer_search:
            stages.append(self._longer_search)
        for stage in stages:
            if str(stage.folder) in folder.record.stages:
                self._recording_of(stage)

    @property
    def covered(self) -> int:
        """The number of images from the start of the order that are all done.

        Easy images finish first, so only an unbroken run from the start is a fair sample.
        """
        return len(self.workload.covered_queries)

    @property
    def has_work(self) -> bool:
        """Whether any image waits to be begun, or to get its second opinion."""
        return bool(self._waiting_places or self._second_opinion_places)

    def run(
        self, executor: Executor, clock: Clock, max_images: float
    ) -> Generator[None, None, None]:
        """Attacks the waiting images among the first `max_images`, and yields after each batch."""
        workload = self.workload
        job = self._plan.representative_job(self.name, self._strategy)
        so_far = Totals(workload.spent_queries, workload.seconds)
        meter = Meter(QueryCounter(job.target), executor, so_far, clock.now)
        sizes = self._plan.batch_sizes(executor.device, self.name)
        images_to_fill = self._images_to_fill_batches(sizes)
        first_window = self._first_window(sizes, max_images)

        def feed(room: int) -> Iterator[Task]:
            """Yields at most `room` tasks. The images that are under way go before new ones."""
            window = self._window(first_window, clock.left, executor.processes)
            for _ in range(room):
                if not self._ready_tasks and len(self._under_way) < window:
                    self._begin_next_image(images_to_fill * executor.processes, max_images)
                if not self._ready_tasks:
                    return
                yield self._ready_tasks.popleft()

        with contextlib.closing(run_tasks(executor, job, feed)) as batches:
            for results in batches:
                for result in results:
                    self._add_result(result)
                workload.spent_queries, workload.seconds = meter.update()
                workload.begun_images = self._waiting_at_start - len(self._waiting_places)
                yield

    def write_stage_summaries(self, command: str | None, late_findings: list[Finding]) -> None:
        """Writes the summary of each stage that has new results, if there is an output folder."""
        if not self._folder:
            return
        for stage, recording in self._recordings.items():
            if recording.done and not recording.is_summed_up:
                totals = self._folder.record.stage_totals.get(str(stage.folder), Totals())
                recording.finish(totals, command, late_findings)

    # How many images are under way.

    def _images_to_fill_batches(self, sizes: WorkSizes) -> int:
        """Returns how many images keep the batches of one process full."""
        if sizes.on_gpu:
            return sizes.images_at_once
        images = _VALUES_TO_FILL_BATCHES // self._plan.setup.dim
        return min(max(images, _MIN_IMAGES_TO_FILL_BATCHES), _MAX_IMAGES_TO_FILL_BATCHES)

    def _first_window(self, sizes: WorkSizes, max_images: float) -> int:
        """Returns how many images each process may have under way before any has finished."""
        is_expensive = self._strategy and self._plan.has_large_images and not sizes.on_gpu
        if not is_expensive:
            return self._images_to_fill_batches(sizes)
        if math.isinf(max_images):
            return _FIRST_WINDOW_IF_EXPENSIVE
        return _FIRST_WINDOW_IF_EXPENSIVE_IN_A_TURN

    def _window(self, first_window: int, seconds_left: float, processes: int) -> float:
        """Returns how many images may be under way now, in all processes together."""
        window = max(first_window * processes, _WINDOW_PER_FINISHED_IMAGE * len(self._finished))
        if math.isinf(seconds_left):
            return window  # It depends on counts alone, so that `total_queries` repeats.
        seconds_per_query = self.workload.measured_seconds_per_query
        images_in_time = 0.0
        if seconds_per_query:
            images_in_time = seconds_left / (seconds_per_query * self.workload.queries_per_image)
        narrowest = _MIN_WINDOW_PER_PROCESS * processes
        return min(window, max(narrowest, _MAX_SHARE_OF_TIME_LEFT * images_in_time))

    def _begin_next_image(self, images_to_fill: int, max_images: float) -> None:
        """Begins the next image, unless that lies far ahead of a hard one that is under way."""
        if self._second_opinion_places:
            self._queue_next_stage(self._second_opinion_places.popleft())
            return
        end = max_images
        if self._under_way:
            end = min(_MAX_RUN_AHEAD * (self.covered + images_to_fill), max_images)
        if self._waiting_places and self._waiting_places[0] < end:
            self._queue_next_stage(self._waiting_places.popleft())

    # How an image goes from stage to stage.

    def _queue_next_stage(self, place: int, sample: Sample | None = None) -> None:
        """Makes the task of an image's next stage, if any. Without `sample`, the image is read."""
        entry = self._order[place]
        stage = self._advance_history(entry.name)
        if stage is None:
            return
        if sample is None:
            sample = self._plan.setup.sample(entry)
        self._under_way[entry.name] = _ImageUnderWay(place, sample, stage)
        self._ready_tasks.append(self._recording_of(stage).job.task(sample))

    def _add_result(self, result: Result) -> None:
        """Saves the result of an image's stage, and sends the image on to its next one."""
        place, sample, stage = self._under_way.pop(result.image)
        saved_result = self._recording_of(stage).add(result)
        self.histories[result.image].add(stage, saved_result, self._plan.epsilons)
        if self._folder:
            # The stages share their batches, so each gets a share of the time by its queries.
            seconds = (self.workload.measured_seconds_per_query or 0.0) * result.evaluations
            stage_totals = self._folder.record.stage_totals
            so_far = stage_totals.get(str(stage.folder), Totals())
            stage_totals[str(stage.folder)] = so_far.plus(result.evaluations, seconds)
        self._queue_next_stage(place, sample)
        self._catch_up()

    def _advance_history(self, image: str) -> Stage | None:
        """Returns the image's next stage that has to be run, or else notes that the image is done.

        On the way, the results that an earlier start has saved are added to the image's history.
        """
        history = self.histories[image]
        gets_second_opinion = image in self._second_opinions.under_way
        while stage := self._stage_due(history, gets_second_opinion):
            recording = self._recordings.get(stage)
            if recording is None or image not in recording.done:
                return stage
            earlier_result = recording.done[image]
            history.add(stage, earlier_result, self._plan.epsilons)
            self.workload.earlier_queries += earlier_result.queries

        if gets_second_opinion:
            self._second_opinions.finish(image, was_fooled=history.was_caught)
        else:
            self._finished.add(image)
            self.workload.unfinished_images -= 1
        return None

    def _stage_due(self, history: ImageHistory, gets_second_opinion: bool) -> Stage | None:
        if not gets_second_opinion:
            return history.next_stage(self._main_stages)
        longer_search = self._longer_search
        if history.was_caught and longer_search and longer_search not in history.results_by_stage:
            return longer_search
        return history.next_stage(self._second_opinion_stages)

    def _recording_of(self, stage: Stage) -> Recording:
        """Returns the recording of a stage, which holds its job and saves its results."""
        if stage not in self._recordings:
            job = self._plan.job_for(stage, self._strategy)
            self._recordings[stage] = Recording(job, self._folder, str(stage.folder))
        return self._recordings[stage]

    # How finished images come to be covered.

    def _catch_up(self) -> None:
        self._screen_for_second_opinions()
        self._cover_screened_images()

    def _screen_for_second_opinions(self) -> None:
        """Goes along the order as far as the images are finished, and picks second opinions."""
        opinions = self._second_opinions
        while self._screened < len(self._order):
            image = self._order[self._screened].name
            if image not in self._finished:
                return
            # A second opinion has a stage to run only if the image is still robust at some ε.
            if self.histories[image].next_stage(self._second_opinion_stages):
                if opinions.must_wait:
                    return
                if opinions.try_to_add(image) and self._advance_history(image):
                    self._second_opinion_places.append(self._screened)
            self._screened += 1

    def _cover_screened_images(self) -> None:
        """Counts screened images as covered, up to the first that awaits its second opinion."""
        while self.covered < self._screened:
            image = self._order[self.covered].name
            if image in self._second_opinions.under_way:
                return
            queries = sum(result.queries for result in self.histories[image].results)
            self.workload.covered_queries.append(queries)


class SecondOpinionSample:
    """Chooses which of the images that the white-box attack has not fooled get other attacks too.

    The sample has the first such images in the audit's order. Each of them that a second opinion
    fools brings in as many images again. Where a longer search can make up for such a miss, it
    brings in all images. The choice waits for the outcomes before it, so it does not depend on
    which attacks end sooner.

    Attributes:
        under_way: The images of the sample whose second opinion has not ended.
    """

    def __init__(self, images: int, are_large: bool, has_longer_search: bool = False) -> None:
        """`images` is the number of all images in the audit."""
        least = _MIN_SECOND_OPINIONS_IF_LARGE if are_large else _MIN_SECOND_OPINIONS
        self._room = max(least, math.ceil(_SECOND_OPINION_SHARE * images))
        self._room_added_by_a_miss = images if has_longer_search else self._room
        self.under_way: set[str] = set()

    @property
    def must_wait(self) -> bool:
        """Whether the sample is full, but an outcome that is still open may enlarge it."""
        return not self._room and bool(self.under_way)

    def try_to_add(self, image: str) -> bool:
        """Adds the image if the sample has room, and returns whether it gets a second opinion."""
        if self._room:
            self._room -= 1
            self.under_way.add(image)
        return image in self.under_way

    def finish(self, image: str, was_fooled: bool) -> None:
        """Notes the outcome of an image's second opinion."""
        self.under_way.remove(image)
        if was_fooled:
            self._room += self._room_added_by_a_miss
