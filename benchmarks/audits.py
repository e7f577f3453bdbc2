"""What a whole audit costs, how well it forecasts that, and what it has when its time is up."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.floor import Floor, Setting, race
from benchmarks.processes import peak_megabytes
from benchmarks.turns import contender
from prgf_tf.attacks.catalogue import CROSS_CHECKS, LONGER_SEARCHES, WHITE_BOX_SEARCHES
from prgf_tf.classifiers.batch_sizes import choose_sizes
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import ModelLike, load_model
from prgf_tf.core.clock import Clock
from prgf_tf.core.progress import ShowProgress
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.records import WHITE_BOX
from prgf_tf.results.saved_files import RESULTS, read_results
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.workflow import run_audit
from prgf_tf.workflows.observer import Observer

Record = dict[str, Any]
RESNET_18, RESNET_50 = (f"hf://timm/resnet{depth}.a1_in1k" for depth in (18, 50))
VIT = "hf://google/vit-base-patch16-224"
WHITE_BOX_ALONE = AuditOptions(black_box=False)
_TURNS_FOR_ONE = 5  # of the floor's, since these runs are long
_LIMIT = 300  # seconds


class Request(NamedTuple):
    model: ModelLike
    images: Path
    number_images: int
    options: AuditOptions = AuditOptions()
    surrogates: tuple[str, ...] = ()
    time_limit: float | None = None


class Measured(NamedTuple):
    audit: Audit
    seconds: float  # by the clock, from the loading of the model to the report
    peak_megabytes: float
    gradients: float  # an image, of the attack and the second opinion
    forecasts: np.ndarray  # rows of the seconds gone and those said to be left

    def judge_forecast(self) -> Record:
        """From a tenth of the real time on."""
        gone, left = self.forecasts[self.forecasts[:, 0] >= 0.1 * self.seconds].T
        whole = (gone + left) / self.seconds
        return {
            "left at a tenth: said / real": float(left[0] / (self.seconds - gone[0])),
            "whole, later: lowest": float(whole.min()),
            "highest": float(whole.max()),
        }


class _Forecasts(Observer):
    """Keeps the seconds that are gone and those said to be left, each time that they are shown."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(shows_progress=True)
        self._clock = clock
        self.rows: list[tuple[float, float | None]] = []

    def progress(self) -> AbstractContextManager[ShowProgress]:
        return nullcontext(self._note)

    def _note(self, share: float, text: str, seconds_left: float | None = None) -> None:
        self.rows.append((self._clock.elapsed, seconds_left))


def audit_in(
    folder: Path,
    inputs: Inputs,
    options: AuditOptions,
    device: DeviceOptions,
    observer: Observer | None = None,
) -> Audit:
    running = RunOptions(output_dir=folder, **vars(device))
    audit = run_audit(inputs, options, running, observer or Observer())
    assert isinstance(audit, Audit)
    return audit


def measure(request: Request, device: DeviceOptions) -> Measured:
    import resource  # not on Windows

    model, images, count, options, surrogates, time_limit = request
    clock = Clock(time_limit)
    inputs, observer = Inputs(model, images, None, count, surrogates), _Forecasts(clock)
    with tempfile.TemporaryDirectory() as folder:
        audit = audit_in(Path(folder), inputs, replace(options, time_limit=clock), device, observer)
        taken = white_box_evaluations(Path(folder))
    gradients = taken / max(1, audit.summary["white_box_images"])
    peak = peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))
    return Measured(audit, clock.elapsed, peak, gradients, np.array(observer.rows))


def white_box_evaluations(folder: Path) -> int:
    """Returns what the attacks with gradients spent in an audit's folder, without the control."""
    names = WHITE_BOX_SEARCHES | LONGER_SEARCHES | CROSS_CHECKS
    paths = (path for name in names for path in (folder / WHITE_BOX).glob(f"*/{name}/{RESULTS}"))
    return sum(result.queries for path in paths for result in read_results(path))


def time_ladders(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    for model, counts in ((RESNET_50, (10, 100)), (VIT, (10,))):
        for count in sorted({min(count, most or count) for count in counts}):
            yield time_ladder(model, reference / "data" / "imagenet", count, device)[1]


def time_ladder(
    model: str, images: Path, count: int, device: DeviceOptions
) -> tuple[Audit, Record]:
    """The audit has a new process, for its memory, and takes turns with the bare model."""
    with contender(partial(bare_model, model, device)) as floor:
        floor.call(Floor.start)
        with contender(partial(Request, model, images, count, WHITE_BOX_ALONE)) as ours:
            task = partial(measure, device=device)
            found, seconds, (seconds_per_query,) = race(ours, task, [floor], _TURNS_FOR_ONE)
    return found.audit, {
        "model": model,
        "images": count,
        "reliable": found.audit.summary["reliable"],
        "s": seconds,
        "ms a bare pass": 1000 * seconds_per_query,
        "bare passes an image": seconds / count / seconds_per_query,
        "gradients an image": found.gradients,
        "peak MB": found.peak_megabytes,
        **found.judge_forecast(),
    }


def bare_model(name: str, device: DeviceOptions) -> Floor:
    model = load_model(name)
    shape = model.shape_for((0, 0, 3))
    job = plan_job(Inputs(model, np.zeros((1, *shape)), checks=False), Settings(method="rgf"))
    sizes = choose_sizes(job.plan, device, model.network)
    return Floor(model, False, Setting(sizes.scores.largest, sizes.threads, sizes.xla))


def time_forecasts(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    """Small and large models, robust and not, with one track and two, and with a surrogate."""
    models, data = reference / "models" / "cifar10", reference / "data"
    robust, plain, other = (
        str(models / f"{n}.keras") for n in ("robust_a", "resnet20", "resnet32")
    )
    for request in (
        Request(robust, data / "cifar10", most or 100),
        Request(plain, data / "cifar10", most or 50, surrogates=(other,)),
        Request(RESNET_18, data / "imagenet", most or 10, AuditOptions(max_queries=300)),
        Request(RESNET_50, data / "imagenet", most or 10, WHITE_BOX_ALONE),
    ):
        found = measure(request, device)
        name = str(request.model).rpartition("/")[2]
        yield {
            "model": name,
            "images": request.number_images,
            "s": found.seconds,
            **found.judge_forecast(),
        }


def time_limited(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    request = Request(RESNET_50, reference / "data" / "imagenet", most or 100, time_limit=_LIMIT)
    found = measure(request, device)
    yield {
        "model": request.model,
        "limit s": _LIMIT,
        "time taken / limit": found.seconds / _LIMIT,
        **{key: found.audit.summary[key] for key in ("images", "reliable")},
    }
