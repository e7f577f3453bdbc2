"""Times a timm model that this package runs in TensorFlow, beside the same weights in PyTorch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.floor import seconds_per_call
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.workflows.throughput import BenchmarkRow

_MODEL = "timm/resnet50.a1_in1k"
_SHAPE = (224, 224, 3)

# Each side tries every combination of these, and goes on with its fastest.
_BATCH_SIZES = (2, 4, 8)
_CALLS_IN_FLIGHT = (1, 2)
_TRIALS = 2  # of each setting; the better one counts, since a slow spell may hit the other

_TURN_SECONDS = 1.0
_TURNS_PER_ROUND = 4  # for each side, so that both meet the same changes in the machine's speed


class _ForwardSetting(NamedTuple):
    """Holds one way of calling one side's model."""

    name: str
    call: Callable[[], object]  # evaluates one batch
    batch: int
    in_flight: int  # the calls that run side by side

    def time_turn(self) -> float:
        """Keeps calling the model for one turn, and returns the seconds an image."""
        return seconds_per_call(self.call, _TURN_SECONDS, self.in_flight) / self.batch


def time_forward_passes(rounds: int) -> Iterator[BenchmarkRow]:
    """Times ResNet-50 on random images. Each side has its fastest setting, and they take turns.

    Columns:
        model: The repository of the weights.
        our setting, PyTorch's setting: The fastest ones, as "calls in flight of batch size".
        our ms an image, PyTorch's: The medians over all turns.
        ours / PyTorch, lowest, highest: The median ratio of the times in a round, and its range.
    """
    pytorch_settings = list(_pytorch_settings())  # This comes first, as PyTorch may be missing.
    ours = _fastest(list(_our_settings()))
    pytorch = _fastest(pytorch_settings)

    our_seconds = np.empty((rounds, _TURNS_PER_ROUND))
    pytorch_seconds = np.empty_like(our_seconds)
    for turn in np.ndindex(our_seconds.shape):
        our_seconds[turn] = ours.time_turn()
        pytorch_seconds[turn] = pytorch.time_turn()
    ratios = our_seconds.sum(axis=1) / pytorch_seconds.sum(axis=1)
    yield {
        "model": _MODEL,
        "our setting": ours.name,
        "PyTorch's setting": pytorch.name,
        "our ms an image": 1000 * float(np.median(our_seconds)),
        "PyTorch's": 1000 * float(np.median(pytorch_seconds)),
        "ours / PyTorch": float(np.median(ratios)),
        "lowest": float(ratios.min()),
        "highest": float(ratios.max()),
    }


def _our_settings() -> Iterator[_ForwardSetting]:
    """Yields calls as an attack makes them, so with the normalisation and the copy to the host."""
    model = load_model(f"hf://{_MODEL}")
    for batch in _BATCH_SIZES:
        call = partial(model.logits, _random_images(batch))
        for in_flight in _CALLS_IN_FLIGHT:
            yield _ForwardSetting(f"{in_flight} of {batch}", call, batch, in_flight)


def _pytorch_settings() -> Iterator[_ForwardSetting]:
    """Yields calls of timm's bare module, in both of PyTorch's memory layouts."""
    reason = "--cases=native times PyTorch"
    timm = import_torch_library("timm", reason)
    torch = import_torch_library("torch", reason)

    def forward(module: Any, images: Any) -> Any:
        with torch.inference_mode():
            return module(images)

    for layout in ("contiguous_format", "channels_last"):
        memory_format = getattr(torch, layout)
        module = timm.create_model(f"hf-hub:{_MODEL}", pretrained=True).eval()
        module = module.to(memory_format=memory_format)
        for batch in _BATCH_SIZES:
            images = torch.tensor(_random_images(batch)).permute(0, 3, 1, 2)
            call = partial(forward, module, images.contiguous(memory_format=memory_format))
            for in_flight in _CALLS_IN_FLIGHT:
                yield _ForwardSetting(f"{in_flight} of {batch}, {layout}", call, batch, in_flight)


def _random_images(count: int) -> np.ndarray:
    return np.random.default_rng(0).random((count, *_SHAPE), np.float32)


def _fastest(settings: list[_ForwardSetting]) -> _ForwardSetting:
    for setting in settings:
        setting.call()  # The first call with a batch size prepares its kernels.
    trials = [[setting.time_turn() for setting in settings] for _ in range(_TRIALS)]
    best_seconds = np.min(trials, axis=0)
    return settings[int(best_seconds.argmin())]
