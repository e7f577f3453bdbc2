"""Times our black-box attacks beside the bare model, and beside a plain loop over the images.

The bare model is the floor of `floor.py`, and the loop is that of `plain_loop.py`. The attacks and
the floors have processes of their own, which take turns.
"""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import median
from typing import NamedTuple

from benchmarks.floor import Floor, FloorSetting, time_beside_floors
from benchmarks.pairs import Pair, job_on_pair
from benchmarks.plain_loop import PlainLoop
from benchmarks.turns import PausedProcess, paused_process
from prgf_tf.classifiers.batch_sizes import WorkSizes, choose_sizes
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.job import Job
from prgf_tf.engine.options import RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.throughput import BenchmarkRow

_METHODS = ("rgf", "prgf_ga", "prgf_plus", "square")

# Inception's passes are slow, and no attack on it ends early, so its budgets are small.
_INCEPTION_QUERIES = 110
_INCEPTION_PLUS_QUERIES = 4  # each comes with several gradients, which take most of the time


class ModelWork(NamedTuple):
    """Counts what an attack has asked of the models, in images."""

    passes: int  # of the target
    gradients: int  # of the surrogates


class TimedJob(NamedTuple):
    """Holds the outcome of `time_job`."""

    work: ModelWork
    seconds: float  # with the writing of the output folder
    fooled: int


class _TimingBesideFloor(NamedTuple):
    """Holds one run of an attack, with the speed that the floors had in the meantime."""

    work: ModelWork
    seconds: float
    floor_seconds_per_pass: float
    floor_seconds_per_gradient: float = 0.0  # not measured for an attack without a surrogate

    @property
    def floor_seconds(self) -> float:
        """The time that the bare models would take for the same work."""
        for_passes = self.floor_seconds_per_pass * self.work.passes
        for_gradients = self.floor_seconds_per_gradient * self.work.gradients
        return for_passes + for_gradients

    @property
    def relative_cost_per_pass(self) -> float:
        """The attack's time a pass over the floor's, which does not depend on the machine."""
        return self.seconds / self.work.passes / self.floor_seconds_per_pass


class _AttackRunner:
    """Holds a job for each method, and runs it by the engine or by the plain loop.

    It lives in a process of its own, so its methods return only small values.
    """

    def __init__(
        self, load: Callable[[], Pair], settings: list[Settings], device: DeviceOptions
    ) -> None:
        started = time.perf_counter()
        pair = load()
        self._jobs = {each.method: job_on_pair(pair, each) for each in settings}
        self._start_up_seconds = time.perf_counter() - started
        self._device = device
        self._plain_loop = PlainLoop(pair)

    def start_up_seconds(self) -> float:
        return self._start_up_seconds

    def engine_sizes(self) -> WorkSizes:
        job = self._jobs["rgf"]
        return choose_sizes(job.plan, self._device, job.target.network)

    def uses_surrogate(self, method: str) -> bool:
        return bool(self._jobs[method].surrogates)

    def run_engine(self, method: str) -> ModelWork:
        return time_job(self._jobs[method], self._device).work

    def trace_plain_loop(self, method: str) -> None:
        self._plain_loop.trace(self._jobs[method])

    def run_plain_loop(self, method: str) -> ModelWork:
        """Leaves the gradients uncounted, since the loop is compared by its time a pass."""
        return ModelWork(self._plain_loop.run(self._jobs[method]), gradients=0)


def time_attacks(
    name: str,
    load: Callable[[], Pair],
    max_queries: int,
    device: DeviceOptions,
    rounds: int,
) -> Iterator[BenchmarkRow]:
    """Times four methods on the pair that `load` returns, and yields a row for each.

    The engine runs `rounds` times, of which the median counts, and the plain loop runs once.

    Columns:
        pair, method: The pair's `name`, and the attack.
        start-up s: The time to load the pair and to plan all four jobs.
        passes, gradients: The work of the target and of the surrogate in one run.
        our s, floor s: The time of one run, and that of the bare models for the same work.
        ours / floor, lowest, highest: The ratio of those two, and its range over the rounds.
        floor's batches: The fastest setting of the bare target, as "calls in flight of batch size".
        our ms a pass, plain ms a pass: The time of the engine and of the loop over their passes.
        plain / ours: The ratio of those two, corrected for the machine's speed at each moment.
    """
    settings = [_settings_for(name, method, max_queries) for method in _METHODS]
    with contextlib.ExitStack() as processes:
        runner = processes.enter_context(
            paused_process(partial(_AttackRunner, load, settings, device))
        )
        start_up_seconds = runner.call(_AttackRunner.start_up_seconds)
        sizes = runner.call(_AttackRunner.engine_sizes)

        pass_floor = processes.enter_context(paused_process(partial(_pass_floor, load, sizes)))
        gradient_floor = processes.enter_context(
            paused_process(partial(_gradient_floor, load, sizes))
        )
        floor_setting = pass_floor.call(Floor.start)
        gradient_floor.call(Floor.start)

        for method in _METHODS:
            floors = [pass_floor]
            if runner.call(partial(_AttackRunner.uses_surrogate, method=method)):
                floors.append(gradient_floor)
            run_engine = partial(_AttackRunner.run_engine, method=method)
            timings = [_time_attack(runner, run_engine, floors) for _ in range(rounds)]

            runner.call(partial(_AttackRunner.trace_plain_loop, method=method))
            run_plain_loop = partial(_AttackRunner.run_plain_loop, method=method)
            plain = _time_attack(runner, run_plain_loop, [pass_floor])

            row = {"pair": name, "method": method, "start-up s": start_up_seconds}
            yield row | _timing_columns(timings, plain, floor_setting)


def _timing_columns(
    timings: list[_TimingBesideFloor], plain: _TimingBesideFloor, floor_setting: FloorSetting
) -> BenchmarkRow:
    work = timings[-1].work
    seconds = median(timing.seconds for timing in timings)
    ratios = [timing.seconds / timing.floor_seconds for timing in timings]
    relative_cost = median(timing.relative_cost_per_pass for timing in timings)
    return {
        "passes": work.passes,
        "gradients": work.gradients,
        "our s": seconds,
        "floor s": median(timing.floor_seconds for timing in timings),
        "ours / floor": median(ratios),
        "lowest": min(ratios),
        "highest": max(ratios),
        "floor's batches": str(floor_setting),
        "our ms a pass": 1000 * seconds / work.passes,
        "plain ms a pass": 1000 * plain.seconds / plain.work.passes,
        "plain / ours": plain.relative_cost_per_pass / relative_cost,
    }


def _settings_for(pair_name: str, method: str, max_queries: int) -> Settings:
    if pair_name == "inception":
        most_queries = _INCEPTION_PLUS_QUERIES if method == "prgf_plus" else _INCEPTION_QUERIES
        max_queries = min(max_queries, most_queries)
    return Settings(method=method, max_queries=max_queries)


def _pass_floor(load: Callable[[], Pair], sizes: WorkSizes) -> Floor:
    """Returns the floor for the target's scores."""
    return Floor(load().target, gradient=False, engine_setting=FloorSetting.of_engine(sizes))


def _gradient_floor(load: Callable[[], Pair], sizes: WorkSizes) -> Floor:
    """Returns the floor for the surrogate's gradients."""
    setting = FloorSetting(sizes.gradients.largest, sizes.threads, xla=False)
    return Floor(load().surrogate, gradient=True, engine_setting=setting)


def _time_attack(
    runner: PausedProcess[_AttackRunner],
    attack: Callable[[_AttackRunner], ModelWork],
    floors: Sequence[PausedProcess[Floor]],
) -> _TimingBesideFloor:
    """Runs an attack once. `floors` has the floor for passes, and perhaps that for gradients."""
    work, seconds, floor_seconds_per_image = time_beside_floors(runner, attack, floors)
    return _TimingBesideFloor(work, seconds, *floor_seconds_per_image)


def time_job(job: Job, device: DeviceOptions) -> TimedJob:
    """Runs a job in this process as `prgf attack` would, with a temporary output folder."""
    executor = LocalExecutor(device)
    passes_before = job.target.evaluations
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = run_job(job, RunOptions(output_dir=folder), executor)
        seconds = time.perf_counter() - started
    work = ModelWork(job.target.evaluations - passes_before, executor.gradients_taken)
    fooled = sum(result.status == "success" for result in run.results)
    return TimedJob(work, seconds, fooled)
