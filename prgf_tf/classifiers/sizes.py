"""How much work goes to a device at a time."""

from dataclasses import dataclass

from prgf_tf.classifiers.device import DeviceOptions, uses_gpu
from prgf_tf.classifiers.network import Network
from prgf_tf.core.plan import Plan
from prgf_tf.core.shapes import is_large

_CPU_MEMORY, _GPU_MEMORY = 2**30, 2**31  # bytes that the attacks on all running images may hold
_PROBE_MEMORY = 2**30  # and, beside those, their directions and probes until they are answered
_SIZES_ON_A_GPU, _MOST_SIZES = 4, 8
_USUAL_MEMORY = 100  # arrays of an image's size
_LARGE_CPU_STEPS, _USUAL_STEPS = 4, 16  # a call cannot be interrupted


@dataclass(frozen=True)
class BatchSizes:
    """Those that a model gets. Its kernels may be prepared anew for each."""

    largest: int
    allowed: tuple[int, ...] = ()  # falling; without any, every size is
    pads: bool = False

    def fitting(self, rows: int) -> tuple[int, int]:
        """The size of the next batch where so many rows wait, and how many of them it takes."""
        rows = min(rows, self.largest)
        reach = 2 * rows - 1 if self.pads else rows
        size = next((size for size in self.allowed if size <= reach), min(self.allowed or [rows]))
        return size, min(size, rows)

    @classmethod
    def few(cls, largest: int, on_gpu: bool) -> "BatchSizes":
        """A blank row costs a CPU as much as an image, and a GPU less than another call."""
        halves = (largest, *(1 << power for power in reversed(range((largest - 1).bit_length()))))
        if not on_gpu and len(halves) <= _MOST_SIZES:
            return cls(largest, halves)
        return cls(largest, halves[::2][:_SIZES_ON_A_GPU], pads=True)


@dataclass(frozen=True, kw_only=True)
class Sizes:
    scores: BatchSizes
    gradients: BatchSizes
    images_at_once: int
    rows_at_once: int  # that they have asked for; one request may go beyond it
    steps_a_call: int  # of the white-box attack
    batches_in_flight: int  # what is waiting is shared out among so many
    threads: int
    xla: bool
    on_gpu: bool


def choose_sizes(plan: Plan, options: DeviceOptions, target: Network) -> Sizes:
    """A CPU is fastest while activations stay in its cache, a GPU with as much as it can hold."""
    has_gpu = uses_gpu()
    runtime = target.runtime()
    on_gpu = options.as_on_gpu or (runtime.is_on_gpu if runtime else has_gpu)
    if options.batch_size or on_gpu or target.is_remote:
        batch = options.batch_size or _power_of_two(2**24 // plan.dim, 8, 512)
        gradient_batch = max(min(batch, 4), batch // 2)
    else:
        batch = _power_of_two(2**20 // plan.dim, 4, 32)
        gradient_batch = _power_of_two(2**19 // plan.dim, 4, 32)
        if plan.strategy:  # for the tiniest images, a call's own cost dominates
            gradient_batch = max(gradient_batch, _power_of_two(2**17 // plan.dim, 4, 128))
    images = _images_at_once(plan, batch, on_gpu)
    if on_gpu and not plan.strategy:  # an image asks the surrogates for one gradient at a time
        gradient_batch = min(gradient_batch, _power_of_two(images // 2, 2, images))
    xla = (has_gpu and not target.is_remote) if options.xla is None else options.xla
    is_local_network = (target.is_graph or target.is_whole_model) and not target.is_remote
    usual_steps = _LARGE_CPU_STEPS if is_large(plan.shape) and not on_gpu else _USUAL_STEPS
    return Sizes(
        scores=BatchSizes.few(batch, on_gpu) if is_local_network else BatchSizes(batch),
        gradients=BatchSizes.few(gradient_batch, on_gpu),
        images_at_once=images,
        rows_at_once=max(_PROBE_MEMORY // (2 * 4 * plan.dim), 2 * batch),
        steps_a_call=options.steps_a_call or usual_steps,
        batches_in_flight=1 if on_gpu else 2,
        threads=1 if on_gpu else 3,  # a third full batch starts while another waits for the GIL
        xla=xla,
        on_gpu=on_gpu,
    )


def _images_at_once(plan: Plan, batch: int, on_gpu: bool) -> int:
    """More than fill the batches would gain nothing, and a stop loses their work."""
    held = plan.attack.memory or _USUAL_MEMORY
    fitting = (_GPU_MEMORY if on_gpu else _CPU_MEMORY) // (4 * plan.dim * held)
    useful = max(256, 2 * batch) if on_gpu else min(96, max(16, 4 * batch))
    return min(max(fitting, 2), useful)


def _power_of_two(limit: int, lowest: int, highest: int) -> int:
    return 1 << (min(max(limit, lowest), highest).bit_length() - 1)
