"""Spreads images over Ray actors. Images and results travel by value, never through files."""

import contextlib
import logging
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import ModelLoader
from prgf_tf.classifiers.sizes import choose_sizes
from prgf_tf.core.errors import InputError, PrgfError, RunError, brief
from prgf_tf.core.user_code import is_user_code, module_of
from prgf_tf.engine.checks.identity import take_output_fingerprint
from prgf_tf.engine.job import Job, Task
from prgf_tf.engine.worker import Assignment, Worker
from prgf_tf.results.result import Result

_MOST_DEATHS_IN_A_ROW = 3
_USUAL_START_SECONDS = 20


@dataclass(eq=False)
class WorkerSlot:
    actor: Any
    holding: dict[str, Task] = field(default_factory=dict)
    deaths: int = 0


class RayExecutor:
    """Use it as a context manager; its actors then serve any number of jobs."""

    def __init__(
        self,
        workers: int | None,
        address: str | None = None,
        device: DeviceOptions | None = None,
        patience: float = 300,
        tell: Callable[[str], None] = warnings.warn,
    ) -> None:
        # Ray reads these on import. Without the second, it trades loopback for an outside address.
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        if address is None or address.startswith(("127.", "localhost:")):
            os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
            home = str(Path(__file__).resolve().parents[2])  # a checkout need not be installed
            os.environ["PYTHONPATH"] = os.pathsep.join(
                filter(None, [os.getenv("PYTHONPATH"), home])
            )
        try:
            import ray
        except ImportError as error:
            raise InputError("--workers needs the ray extra: pip install '.[ray]'") from error
        self._ray: Any = ray
        self._workers, self._address, self.device = workers, address, device or DeviceOptions()
        self._patience, self._tell = patience, tell
        self._slots: list[WorkerSlot] = []
        self._jobs = self.remote_evaluations = 0
        self.xla_failure: str | None = None

    def __enter__(self) -> "RayExecutor":
        self._owns_ray = not self._ray.is_initialized()
        if self._owns_ray:
            self._connect()
        gpus = self._ray.cluster_resources().get("GPU", 0) * (self.device.device != "cpu")
        count = self._workers or int(gpus) or len(self._ray.nodes())
        self._gpu_share = 1 / -(-count // gpus) if gpus else 0
        needs = {"num_cpus": 0, "num_gpus": self._gpu_share, "scheduling_strategy": "SPREAD"}
        self._actor = self._ray.remote(**needs)(Worker)
        self._slots = [WorkerSlot(self._actor.remote()) for _ in range(count)]
        try:
            self._await(self._slots)
        except BaseException:
            self.__exit__()
            raise
        return self

    def _await(self, slots: list[WorkerSlot]) -> None:
        """Ray keeps an actor pending for ever. Those that do not start in time are given up."""
        starting = {slot.actor.ready.remote(): slot for slot in slots}

        def pending_after(seconds: float) -> list[WorkerSlot]:
            late = self._ray.wait([*starting], num_returns=len(starting), timeout=seconds)[1]
            return [starting[call] for call in late]

        quiet = min(_USUAL_START_SECONDS, self._patience / 2)
        if not (pending := pending_after(quiet)):
            return
        limit = f"{self._patience:g} s (--ray_timeout)"
        self._tell(f"waiting up to {limit} for {self._describe(pending)}")
        if not (pending := pending_after(self._patience - quiet)):
            return
        awaited = self._describe(pending)
        for slot in pending:
            self._ray.kill(slot.actor)
        self._slots = [slot for slot in self._slots if slot not in pending]
        if not self._slots:
            raise RunError(f"gave up after {limit} on {awaited}")
        self._tell(f"going on with {len(self._slots)}, without {awaited}")

    def _describe(self, pending: list[WorkerSlot]) -> str:
        workers = f"{len(pending)} of {len(self._slots)} Ray workers"
        if not self._gpu_share:
            return f"{workers} to start"
        total, free = self._ray.cluster_resources(), self._ray.available_resources()
        return (
            f"{workers}, which need {self._gpu_share:.2g} GPU each; the cluster has "
            f"{free.get('GPU', 0):.2g} of {total.get('GPU', 0):g} GPUs free"
        )

    def __exit__(self, *_: object) -> None:
        for slot in self._slots:
            self._ray.kill(slot.actor)
        if self._owns_ray:
            self._ray.shutdown()

    def _connect(self) -> None:
        local = {"address": "local", "include_dashboard": False, "object_store_memory": 2**29}
        try:
            self._ray.init(
                **({"address": self._address} if self._address else local),
                logging_level=logging.ERROR,
                log_to_driver=False,
            )
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise RunError(
                f"cannot reach Ray at {self._address or 'localhost'}: {brief(error)}"
            ) from error

    @property
    def processes(self) -> int:
        return len(self._slots)

    def worker_pids(self) -> list[int]:
        calls = [slot.actor.ready.remote() for slot in self._slots]
        return self._ray.get(calls, timeout=self._patience)

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator["RayExecutor"]:
        self._jobs, self.xla_failure = self._jobs + 1, None
        guides = job.guides()
        models = [
            (self._recipe(m), m.network.fingerprint, None if m.network.hashes_weights else known)
            for m in (job.target, *(model for model, _ in guides))
            for known in [take_output_fingerprint(job.model_probe, m)]
        ]
        for code in (job.plan.attack.run, *job.plan.threat.own_code, job.plan.goal):
            self._send_by_value(code)
        heads = [head for _, head in guides]
        # By reference, since heads are large and every call carries the assignment.
        self._assignment = self._ray.put(
            Assignment(self._jobs, models, heads, job.plan, self.device)
        )
        self._capacity = choose_sizes(job.plan, self.device, job.target.network).images_at_once
        self._waiting, self._calls = deque[Task](), dict[Any, WorkerSlot]()
        for slot in self._slots:
            slot.holding = {}
        yield self

    def _send_by_value(self, code: Any) -> None:
        """Then a worker need not have the user's module."""
        if is_user_code(code) and (module := module_of(code)):
            self._ray.cloudpickle.register_pickle_by_value(module)

    @property
    def _idle(self) -> list[WorkerSlot]:
        return [slot for slot in self._slots if slot not in self._calls.values()]

    @property
    def room(self) -> int:
        free = sum(self._capacity - len(slot.holding) for slot in self._idle)
        return max(0, free - len(self._waiting))

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting) or any(slot.holding for slot in self._slots)

    def admit(self, task: Task) -> None:
        self._send_by_value(task.plan.attack.run)
        self._waiting.append(task)

    def advance(self) -> list[Result]:
        """Shares the waiting tasks out, and waits for the first worker to report."""
        given: dict[WorkerSlot, list[Task]] = {slot: [] for slot in self._idle}
        while self._waiting and given:
            slot, task = min(given, key=lambda each: len(each.holding)), self._waiting.popleft()
            slot.holding[task.sample.name] = task
            given[slot].append(task)
        for slot in (slot for slot in given if slot.holding):
            self._calls[slot.actor.work.remote(self._assignment, given[slot])] = slot
        (call,), _ = self._ray.wait(list(self._calls))
        return self._collect(call, self._calls.pop(call))

    def _collect(self, call: Any, slot: WorkerSlot) -> list[Result]:
        try:
            report = self._ray.get(call)
        except self._ray.exceptions.RayTaskError as error:
            cause = error.cause
            if isinstance(cause, RunError):
                raise cause from None
            known = isinstance(cause, PrgfError)
            raise RunError(str(cause) if known else f"a worker failed: {brief(cause)}") from error
        except self._ray.exceptions.RayError as error:
            # An image's result depends only on its own stream, so another worker can start it anew.
            slot.deaths += 1
            if slot.deaths > _MOST_DEATHS_IN_A_ROW:
                raise RunError(f"a worker keeps dying: {brief(error)}") from error
            self._waiting.extend(slot.holding.values())
            self._ray.kill(slot.actor)
            slot.actor, slot.holding = self._actor.remote(), {}
            self._await([slot])
            return []
        self.remote_evaluations += report.evaluations
        self.xla_failure = self.xla_failure or report.xla_failure
        for result in report.results:
            del slot.holding[result.image]
            slot.deaths = 0
        return report.results

    def _recipe(self, model: Classifier) -> ModelLoader:
        recipe = model.recipe
        if recipe is None:
            raise InputError(f"workers cannot load {model.name}; give it as a file or an address")
        inner = model.undefended
        if inner.format.is_count_assumed:
            assumed = Card(num_classes=inner.num_classes, label_offset=inner.format.label_offset)
            recipe = replace(recipe, card=assumed.over(recipe.card))
        if recipe.options.max_qps:
            each = recipe.options.max_qps / len(self._slots)
            return replace(recipe, options=replace(recipe.options, max_qps=each))
        return recipe
