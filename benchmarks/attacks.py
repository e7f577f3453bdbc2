"""Our attacks beside the floor, and a plain loop."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from benchmarks.floor import Floor, Setting, race
from benchmarks.pairs import INCEPTION_QUERIES, Pair, job_for
from benchmarks.plain_loop import PlainLoop
from benchmarks.turns import Contender, contender
from prgf_tf.classifiers.batch_sizes import WorkSizes, choose_sizes
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.inputs import choose_surrogates
from prgf_tf.engine.job import Job
from prgf_tf.engine.options import RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job

Record = dict[str, Any]
_METHODS = ("rgf", "prgf_ga", "prgf_plus", "square")


class Work(NamedTuple):
    passes: int
    gradients: int  # of the surrogates


class Timing(NamedTuple):
    work: Work
    seconds: float  # with the output folder written
    fooled: int


class _Race(NamedTuple):
    work: Work
    seconds: float
    paces: list[float]  # the floor's seconds for a pass, and for a gradient where there are any

    @property
    def floor_seconds(self) -> float:
        return sum(pace * count for pace, count in zip(self.paces, self.work, strict=False))

    @property
    def cost_a_pass(self) -> float:
        """In the floor's passes, which takes the machine's speed out of it."""
        return self.seconds / self.work.passes / self.paces[0]


class _Attacker:
    """Our side of the comparison. It lives in a process of its own."""

    def __init__(
        self, load: Callable[[], Pair], settings: list[Settings], device: DeviceOptions
    ) -> None:
        started = time.perf_counter()
        self._pair, self._device = load(), device
        self._jobs = {each.method: job_on(self._pair, each) for each in settings}
        self._start_up = time.perf_counter() - started
        self._plain = PlainLoop(self._pair)

    def describe(self) -> tuple[float, WorkSizes]:
        job = self._jobs["rgf"]
        return self._start_up, choose_sizes(job.plan, self._device, job.target.network)

    def is_guided(self, method: str) -> bool:
        return bool(self._jobs[method].surrogates)

    def attack(self, method: str) -> Work:
        return time_job(self._jobs[method], self._device).work

    def attack_plainly(self, method: str) -> Work:
        return Work(self._plain.run(self._jobs[method]), gradients=0)  # it is compared by passes

    def trace_plain_loop(self, method: str) -> None:
        self._plain.trace(self._jobs[method])


def time_attacks(
    name: str,
    load: Callable[[], Pair],
    max_queries: int,
    device: DeviceOptions,
    rounds: int,
) -> Iterator[Record]:
    settings = [_settings(name, method, max_queries) for method in _METHODS]
    with contextlib.ExitStack() as processes:
        ours = processes.enter_context(contender(partial(_Attacker, load, settings, device)))
        start_up, sizes = ours.call(_Attacker.describe)
        engines = Setting(sizes.scores.largest, sizes.threads, sizes.xla)
        for_gradients = engines._replace(batch=sizes.gradients.largest, xla=False)
        floors = [
            processes.enter_context(contender(partial(_floor, load, gradient, setting)))
            for gradient, setting in ((False, engines), (True, for_gradients))
        ]
        chosen = [floor.call(Floor.start) for floor in floors]
        for method in _METHODS:
            guided = ours.call(partial(_Attacker.is_guided, method=method))
            attack = partial(_Attacker.attack, method=method)
            races = [_race(ours, attack, floors if guided else floors[:1]) for _ in range(rounds)]
            ratios = [each.seconds / each.floor_seconds for each in races]
            seconds, work = median(each.seconds for each in races), races[-1].work
            ours.call(partial(_Attacker.trace_plain_loop, method=method))
            plain = _race(ours, partial(_Attacker.attack_plainly, method=method), floors[:1])
            yield {
                "pair": name,
                "method": method,
                "start-up s": start_up,
                "passes": work.passes,
                "gradients": work.gradients,
                "our s": seconds,
                "floor s": median(each.floor_seconds for each in races),
                "ours / floor": median(ratios),
                "lowest": min(ratios),
                "highest": max(ratios),
                "floor's batches": str(chosen[0]),
                "our ms a pass": 1000 * seconds / work.passes,
                "plain ms a pass": 1000 * plain.seconds / plain.work.passes,
                "plain / ours": plain.cost_a_pass / median(each.cost_a_pass for each in races),
            }


def _settings(pair: str, method: str, max_queries: int) -> Settings:
    if pair == "inception":
        # Each query of prgf_plus comes with several gradients, which take most of the time.
        max_queries = min(max_queries, 4 if method == "prgf_plus" else INCEPTION_QUERIES)
    return Settings(method=method, max_queries=max_queries)


def _floor(load: Callable[[], Pair], gradient: bool, engines: Setting) -> Floor:
    pair = load()
    return Floor(pair.surrogate if gradient else pair.target, gradient, engines)


def _race(
    ours: Contender[_Attacker],
    attack: Callable[[_Attacker], Work],
    floors: Sequence[Contender[Floor]],
) -> _Race:
    return _Race(*race(ours, attack, floors))


def job_on(pair: Pair, settings: Settings) -> Job:
    surrogates = choose_surrogates(pair.target, [pair.surrogate], settings)
    return job_for(pair.target, surrogates, pair.dataset, settings, checks=False)


def time_job(job: Job, device: DeviceOptions) -> Timing:
    executor, before = LocalExecutor(device), job.target.evaluations
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = run_job(job, RunOptions(output_dir=folder), executor)
        seconds = time.perf_counter() - started
    fooled = sum(result.status == "success" for result in run.results)
    return Timing(Work(job.target.evaluations - before, executor.gradients_taken), seconds, fooled)
