"""Chooses how much work goes to a device at a time: batch sizes, running images and threads.

A CPU is fastest while a batch's activations stay in its cache, and a GPU with as much as it can
hold. The scheduler works within the `WorkSizes` that `choose_sizes` returns.
"""

from dataclasses import dataclass
from typing import NamedTuple

from prgf_tf.classifiers.device import DeviceOptions, uses_gpu
from prgf_tf.classifiers.network import Network
from prgf_tf.core.plan import Plan
from prgf_tf.core.shapes import is_large

_BYTES_PER_VALUE = 4  # float32

# The bytes that the attacks on all running images may hold together.
_CPU_ATTACK_BYTES = 2**30
_GPU_ATTACK_BYTES = 2**31
# The further bytes for their probes that wait for a reply.
_PROBE_BYTES = 2**30
_ARRAYS_PER_PROBE = 2  # its direction and its point
# The arrays of an image's size that an attack is taken to hold, if it states no number.
_DEFAULT_ARRAYS_PER_ATTACK = 100

# More running images than fill the batches gain nothing, and their work is lost if the run stops.
_CPU_IMAGES_PER_BATCH_ROW = 4
_MIN_USEFUL_CPU_IMAGES = 16
_MAX_USEFUL_CPU_IMAGES = 96
_GPU_IMAGES_PER_BATCH_ROW = 2
_MIN_USEFUL_GPU_IMAGES = 256
_MIN_RUNNING_IMAGES = 2  # however much memory they take

# A model may prepare its kernels anew for each batch size, so the number of sizes is limited.
_MAX_UNPADDED_SIZES = 8
_MAX_PADDED_SIZES = 4

# A batch of gradients is half a batch of scores, but halving stops at this size.
_MIN_HALVED_GRADIENT_BATCH = 4

# The white-box steps in one call. A call cannot be interrupted, so slow steps come fewer at a time.
_STEPS_PER_CALL = 16
_STEPS_PER_CALL_FOR_LARGE_IMAGES_ON_CPU = 4

_CPU_BATCHES_IN_FLIGHT = 2  # two at once are faster than one after the other
_CPU_THREADS = 3  # a third full batch starts while another waits for the GIL


class _BatchBudget(NamedTuple):
    """The number of input values that a batch should hold, and limits on its number of images."""

    input_values: int
    min_images: int
    max_images: int

    def batch_size(self, values_per_image: int) -> int:
        images = self.input_values // values_per_image
        return _clamped_power_of_two(images, self.min_images, self.max_images)


# A GPU or a server gains from large batches, and a CPU only from those that fit in its cache.
_LARGE_SCORE_BUDGET = _BatchBudget(input_values=2**24, min_images=8, max_images=512)
_CPU_SCORE_BUDGET = _BatchBudget(input_values=2**20, min_images=4, max_images=32)
_CPU_GRADIENT_BUDGET = _BatchBudget(input_values=2**19, min_images=4, max_images=32)
# For the tiniest images a call's own cost dominates, so the white-box attack takes more of them.
_CPU_WHITE_BOX_BUDGET = _BatchBudget(input_values=2**17, min_images=4, max_images=128)


@dataclass(frozen=True)
class BatchSizes:
    """The sizes of batch that a model is called with.

    Attributes:
        largest: The size of a full batch.
        allowed: The sizes that may be used, from the largest down. If it is empty, any may.
        pads: Whether rows that fill more than half of an allowed size are padded up to it.
    """

    largest: int
    allowed: tuple[int, ...] = ()
    pads: bool = False

    @classmethod
    def with_few_sizes(cls, largest: int, on_gpu: bool) -> "BatchSizes":
        """Returns `largest` and some powers of two below it, for a model that prepares each size.

        A blank row costs a CPU as much as an image, so a CPU gets every power of two and no
        padding, unless those are too many. It costs a GPU less than another call, so a GPU gets
        every second one, and padding.
        """
        exponents_below = reversed(range((largest - 1).bit_length()))
        sizes = (largest, *(2**exponent for exponent in exponents_below))
        if not on_gpu and len(sizes) <= _MAX_UNPADDED_SIZES:
            return cls(largest, sizes)
        return cls(largest, sizes[::2][:_MAX_PADDED_SIZES], pads=True)

    def next_batch(self, waiting_rows: int) -> tuple[int, int]:
        """Returns the size of the next batch, and how many of the waiting rows it takes."""
        rows = min(waiting_rows, self.largest)
        if not self.allowed:
            return rows, rows
        max_size = 2 * rows - 1 if self.pads else rows
        for size in self.allowed:
            if size <= max_size:
                return size, min(size, rows)
        smallest = min(self.allowed)
        return smallest, min(smallest, rows)


@dataclass(frozen=True, kw_only=True)
class WorkSizes:
    """How much the scheduler does at a time.

    Attributes:
        scores: The batches of queries to the target.
        gradients: The batches of gradients, of the surrogates or of the target.
        images_at_once: The number of images whose attacks run side by side.
        rows_at_once: The rows that those attacks may have asked for and not yet received. One
            request may go beyond it.
        steps_per_call: The white-box attack's steps in one call of its graph.
        batches_in_flight: The number of batches among which the waiting rows are shared out.
        threads: The number of threads that call the models.
        xla: Whether XLA compiles the target.
        on_gpu: Whether these are the sizes for a GPU.
    """

    scores: BatchSizes
    gradients: BatchSizes
    images_at_once: int
    rows_at_once: int
    steps_per_call: int
    batches_in_flight: int
    threads: int
    xla: bool
    on_gpu: bool


def choose_sizes(plan: Plan, options: DeviceOptions, target: Network) -> WorkSizes:
    """Returns the sizes that suit the attack, its images, and the device that runs the target."""
    tensorflow_uses_gpu = uses_gpu()
    runtime = target.runtime()
    is_target_on_gpu = runtime.is_on_gpu if runtime else tensorflow_uses_gpu
    on_gpu = options.as_on_gpu or is_target_on_gpu

    if options.batch_size or on_gpu or target.is_remote:
        score_batch = options.batch_size or _LARGE_SCORE_BUDGET.batch_size(plan.dim)
        gradient_batch = max(min(score_batch, _MIN_HALVED_GRADIENT_BATCH), score_batch // 2)
    else:
        score_batch = _CPU_SCORE_BUDGET.batch_size(plan.dim)
        gradient_batch = _cpu_gradient_batch(plan)

    images = _images_at_once(plan, score_batch, on_gpu)
    is_black_box = plan.strategy is None
    if on_gpu and is_black_box:
        # An image asks the surrogates for one gradient at a time, so a larger batch would not fill.
        gradient_batch = min(gradient_batch, _clamped_power_of_two(images // 2, 2, images))

    is_local_network = (target.is_graph or target.is_whole_model) and not target.is_remote
    if is_local_network:
        score_sizes = BatchSizes.with_few_sizes(score_batch, on_gpu)
    else:
        score_sizes = BatchSizes(score_batch)

    xla = options.xla
    if xla is None:
        xla = tensorflow_uses_gpu and not target.is_remote

    probes_in_memory = _PROBE_BYTES // (_ARRAYS_PER_PROBE * _BYTES_PER_VALUE * plan.dim)
    return WorkSizes(
        scores=score_sizes,
        gradients=BatchSizes.with_few_sizes(gradient_batch, on_gpu),
        images_at_once=images,
        rows_at_once=max(probes_in_memory, 2 * score_batch),
        steps_per_call=options.steps_per_call or _default_steps_per_call(plan, on_gpu),
        batches_in_flight=1 if on_gpu else _CPU_BATCHES_IN_FLIGHT,
        threads=1 if on_gpu else _CPU_THREADS,
        xla=xla,
        on_gpu=on_gpu,
    )


def _cpu_gradient_batch(plan: Plan) -> int:
    batch_size = _CPU_GRADIENT_BUDGET.batch_size(plan.dim)
    is_white_box = plan.strategy is not None
    if is_white_box:
        return max(batch_size, _CPU_WHITE_BOX_BUDGET.batch_size(plan.dim))
    return batch_size


def _images_at_once(plan: Plan, score_batch: int, on_gpu: bool) -> int:
    """Returns as many images as keep the batches full, or fewer if memory is short."""
    if on_gpu:
        available_bytes = _GPU_ATTACK_BYTES
        useful_images = max(_MIN_USEFUL_GPU_IMAGES, _GPU_IMAGES_PER_BATCH_ROW * score_batch)
    else:
        available_bytes = _CPU_ATTACK_BYTES
        useful_images = max(_MIN_USEFUL_CPU_IMAGES, _CPU_IMAGES_PER_BATCH_ROW * score_batch)
        useful_images = min(useful_images, _MAX_USEFUL_CPU_IMAGES)
    arrays_per_attack = plan.attack.memory or _DEFAULT_ARRAYS_PER_ATTACK
    images_in_memory = available_bytes // (_BYTES_PER_VALUE * plan.dim * arrays_per_attack)
    return min(max(images_in_memory, _MIN_RUNNING_IMAGES), useful_images)


def _default_steps_per_call(plan: Plan, on_gpu: bool) -> int:
    if is_large(plan.shape) and not on_gpu:
        return _STEPS_PER_CALL_FOR_LARGE_IMAGES_ON_CPU
    return _STEPS_PER_CALL


def _clamped_power_of_two(number: int, lowest: int, highest: int) -> int:
    """Clamps the number to the limits, and rounds it down to a power of two."""
    clamped = min(max(number, lowest), highest)
    return 1 << (clamped.bit_length() - 1)
