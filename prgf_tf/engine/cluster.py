"""Spreads the images of a job over Ray actors, each of which runs a `RayWorker`.

Images and results travel through Ray by value, never through files. Each worker loads its own copy
of the models. Ray is an optional dependency, so it is imported only when an executor is made.
"""

import contextlib
import logging
import math
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.batch_sizes import choose_sizes
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import ModelLoader
from prgf_tf.core.errors import InputError, PrgfError, RunError, brief
from prgf_tf.core.user_code import is_user_code, module_of
from prgf_tf.engine.checks.identity import take_output_fingerprint
from prgf_tf.engine.job import Job, Task
from prgf_tf.engine.worker import RayWorker, WorkerAssignment, WorkerModel
from prgf_tf.results.result import Result

# A worker that dies more often than this, with no result in between, ends the run.
_MOST_DEATHS_IN_A_ROW = 3
# The user is told of workers that take longer than this to start.
_USUAL_START_SECONDS = 20
# A local Ray reserves this much for the images, results and fitted heads that are in transit.
_OBJECT_STORE_BYTES = 2**29


@dataclass(eq=False)
class WorkerSlot:
    """Tracks one worker. If its actor dies, a new one takes over the slot.

    Attributes:
        actor: Ray's handle of the worker.
        tasks: The tasks that the worker has not finished yet, by the names of their images.
        deaths: How many actors have died in this slot since its last result.
    """

    actor: Any
    tasks: dict[str, Task] = field(default_factory=dict)
    deaths: int = 0


class RayExecutor:
    """Runs jobs on Ray. It is both the `Executor` and the `Engine` that its `open` yields.

    Use it as a context manager. Its actors then run any number of jobs, one after another.
    """

    def __init__(
        self,
        workers: int | None,
        address: str | None = None,
        device: DeviceOptions | None = None,
        start_timeout: float = 300,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        """Imports Ray, but starts nothing yet.

        Args:
            workers: The number of actors. With None, there is one a GPU, or else one a node.
            address: The cluster to join. With None, Ray is started on this machine.
            device: The workers' device and batch sizes.
            start_timeout: How many seconds to wait for a worker to start.
            warn: The function that tells the user about workers that are late or given up.
        """
        self._ray: Any = _import_ray(address)
        self._workers = workers
        self._address = address
        self._start_timeout = start_timeout
        self._warn = warn
        self._slots: list[WorkerSlot] = []
        self._job_number = 0
        self.device = device or DeviceOptions()
        self.remote_evaluations = 0
        self.xla_failure: str | None = None

    # Starting and stopping the workers

    def __enter__(self) -> "RayExecutor":
        self._owns_ray = not self._ray.is_initialized()
        if self._owns_ray:
            self._connect()

        gpus = 0 if self.device.device == "cpu" else self._ray.cluster_resources().get("GPU", 0)
        count = self._workers or int(gpus) or len(self._ray.nodes())
        self._gpu_share = 1 / math.ceil(count / gpus) if gpus else 0
        as_actor = self._ray.remote(
            num_cpus=0, num_gpus=self._gpu_share, scheduling_strategy="SPREAD"
        )
        self._actor_class = as_actor(RayWorker)
        self._slots = [WorkerSlot(self._actor_class.remote()) for _ in range(count)]
        try:
            self._wait_for_start(self._slots)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for slot in self._slots:
            self._ray.kill(slot.actor)
        if self._owns_ray:
            self._ray.shutdown()

    def _connect(self) -> None:
        """Joins the cluster at the given address, or else starts Ray on this machine."""
        cluster_options: dict[str, Any]
        if self._address:
            cluster_options = {"address": self._address}
        else:
            cluster_options = {
                "address": "local",
                "include_dashboard": False,
                "object_store_memory": _OBJECT_STORE_BYTES,
            }
        try:
            self._ray.init(**cluster_options, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise RunError(
                f"cannot reach Ray at {self._address or 'localhost'}: {brief(error)}"
            ) from error

    def _wait_for_start(self, slots: list[WorkerSlot]) -> None:
        """Waits for these workers, and gives up on those that do not start in time.

        Ray itself would keep an actor pending forever, for example while all GPUs are taken.
        """
        starting = {slot.actor.ready.remote(): slot for slot in slots}

        def pending_after(seconds: float) -> list[WorkerSlot]:
            _, late = self._ray.wait(list(starting), num_returns=len(starting), timeout=seconds)
            return [starting[call] for call in late]

        quiet_seconds = min(_USUAL_START_SECONDS, self._start_timeout / 2)
        pending = pending_after(quiet_seconds)
        if not pending:
            return

        limit = f"{self._start_timeout:g} s (--ray_timeout)"
        self._warn(f"waiting up to {limit} for {self._describe_pending(pending)}")
        pending = pending_after(self._start_timeout - quiet_seconds)
        if not pending:
            return

        awaited = self._describe_pending(pending)
        for slot in pending:
            self._ray.kill(slot.actor)
        self._slots = [slot for slot in self._slots if slot not in pending]
        if not self._slots:
            raise RunError(f"gave up after {limit} on {awaited}")
        self._warn(f"going on with {len(self._slots)}, without {awaited}")

    def _describe_pending(self, pending: list[WorkerSlot]) -> str:
        """Returns a phrase that says how many workers are pending, and which GPUs they need."""
        workers = f"{len(pending)} of {len(self._slots)} Ray workers"
        if not self._gpu_share:
            return f"{workers} to start"
        total = self._ray.cluster_resources().get("GPU", 0)
        free = self._ray.available_resources().get("GPU", 0)
        return (
            f"{workers}, which need {self._gpu_share:.2g} GPU each; the cluster has "
            f"{free:.2g} of {total:g} GPUs free"
        )

    @property
    def processes(self) -> int:
        return len(self._slots)

    def worker_pids(self) -> list[int]:
        calls = [slot.actor.ready.remote() for slot in self._slots]
        return self._ray.get(calls, timeout=self._start_timeout)

    # Opening a job

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator["RayExecutor"]:
        """Makes `job` the current job, and yields this executor as the engine for it."""
        self._job_number += 1
        self.xla_failure = None

        surrogates = job.surrogates_with_heads()
        models = [self._worker_model(job, job.target)]
        models += [self._worker_model(job, model) for model, _ in surrogates]
        heads = [head for _, head in surrogates]
        for code in (job.plan.attack.run, *job.plan.threat.own_code, job.plan.goal):
            self._pickle_by_value(code)
        assignment = WorkerAssignment(self._job_number, models, heads, job.plan, self.device)
        # Every call carries the assignment, and heads are large, so it travels by reference.
        self._assignment = self._ray.put(assignment)

        sizes = choose_sizes(job.plan, self.device, job.target.network)
        self._tasks_per_worker = sizes.images_at_once
        self._waiting: deque[Task] = deque()
        self._running_calls: dict[Any, WorkerSlot] = {}  # by Ray's references to their reports
        for slot in self._slots:
            slot.tasks = {}
        yield self

    def _worker_model(self, job: Job, model: Classifier) -> WorkerModel:
        """Returns what a worker needs to load the model, and to verify that its copy is equal."""
        known_outputs = None
        if not model.network.hashes_weights:
            known_outputs = take_output_fingerprint(job.model_probe, model)
        return WorkerModel(
            loader=self._loader_for(model),
            network_fingerprint=model.network.fingerprint,
            known_outputs=known_outputs,
        )

    def _loader_for(self, model: Classifier) -> ModelLoader:
        """Returns the model's loader, with any assumed classes and one worker's share of QPS."""
        loader = model.loader
        if loader is None:
            raise InputError(f"workers cannot load {model.name}; give it as a file or an address")
        inner = model.undefended
        if inner.format.is_count_assumed:
            assumed = Card(num_classes=inner.num_classes, label_offset=inner.format.label_offset)
            loader = replace(loader, card=assumed.over(loader.card))
        if loader.options.max_qps:
            share = loader.options.max_qps / len(self._slots)
            loader = replace(loader, options=replace(loader.options, max_qps=share))
        return loader

    def _pickle_by_value(self, code: Any) -> None:
        """Makes Ray send the user's code itself, so that a worker need not have its module."""
        if not is_user_code(code):
            return
        module = module_of(code)
        if module:
            self._ray.cloudpickle.register_pickle_by_value(module)

    # Running the job's tasks

    @property
    def room(self) -> int:
        """Returns how many more tasks the workers that are between two calls can take."""
        free = sum(self._tasks_per_worker - len(slot.tasks) for slot in self._idle_slots())
        return max(0, free - len(self._waiting))

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting) or any(slot.tasks for slot in self._slots)

    def admit(self, task: Task) -> None:
        self._pickle_by_value(task.plan.attack.run)
        self._waiting.append(task)

    def advance(self) -> list[Result]:
        """Shares the waiting tasks out, and returns the results of the first worker to report."""
        self._dispatch()
        (call,), _ = self._ray.wait(list(self._running_calls))
        return self._collect(call, self._running_calls.pop(call))

    def _idle_slots(self) -> list[WorkerSlot]:
        """Returns the workers with no call in progress. They may still have unfinished tasks."""
        return [slot for slot in self._slots if slot not in self._running_calls.values()]

    def _dispatch(self) -> None:
        """Gives each waiting task to the idle worker that has fewest, and sets those to work."""
        new_tasks: dict[WorkerSlot, list[Task]] = {slot: [] for slot in self._idle_slots()}
        while self._waiting and new_tasks:
            slot = min(new_tasks, key=lambda each: len(each.tasks))
            task = self._waiting.popleft()
            slot.tasks[task.sample.name] = task
            new_tasks[slot].append(task)
        for slot, tasks in new_tasks.items():
            if slot.tasks:
                call = slot.actor.work.remote(self._assignment, tasks)
                self._running_calls[call] = slot

    def _collect(self, call: Any, slot: WorkerSlot) -> list[Result]:
        """Returns the results of a call that has ended. There are none if its worker has died."""
        try:
            report = self._ray.get(call)
        except self._ray.exceptions.RayTaskError as error:
            cause = error.cause
            if isinstance(cause, RunError):
                raise cause from None
            if isinstance(cause, PrgfError):
                raise RunError(str(cause)) from error
            raise RunError(f"a worker failed: {brief(cause)}") from error
        except self._ray.exceptions.RayError as error:
            slot.deaths += 1
            if slot.deaths > _MOST_DEATHS_IN_A_ROW:
                raise RunError(f"a worker keeps dying: {brief(error)}") from error
            self._replace_worker(slot)
            return []

        self.remote_evaluations += report.evaluations
        self.xla_failure = self.xla_failure or report.xla_failure
        for result in report.results:
            del slot.tasks[result.image]
            slot.deaths = 0
        return report.results

    def _replace_worker(self, slot: WorkerSlot) -> None:
        """Starts a new actor in place of a dead one, whose tasks go back into the queue.

        An image's result depends only on its own random stream, so any worker can start it anew.
        """
        self._waiting.extend(slot.tasks.values())
        self._ray.kill(slot.actor)
        slot.actor = self._actor_class.remote()
        slot.tasks = {}
        self._wait_for_start([slot])


def _import_ray(address: str | None) -> Any:
    """Sets the environment variables that Ray reads on import, and returns the module."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    is_on_this_machine = address is None or address.startswith(("127.", "localhost:"))
    if is_on_this_machine:
        # Without this, Ray replaces the loopback address with one that others can reach.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        # The workers must find this package even in a checkout that is not installed.
        package_parent = str(Path(__file__).resolve().parents[2])
        paths = [os.getenv("PYTHONPATH"), package_parent]
        os.environ["PYTHONPATH"] = os.pathsep.join(path for path in paths if path)
    try:
        import ray
    except ImportError as error:
        raise InputError("--workers needs the ray extra: pip install '.[ray]'") from error
    return ray
