"""A forward pass of the networks that run in TensorFlow, beside the same weights in PyTorch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.floor import seconds_a_call
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.classifiers.loading.load import load_model

MODEL = "timm/resnet50.a1_in1k"
_BATCHES, _IN_FLIGHT = (2, 4, 8), (1, 2)
_TURN_SECONDS = 1.0


class _Setting(NamedTuple):
    name: str
    call: Callable[[], object]
    batch: int
    in_flight: int

    def seconds_an_image(self) -> float:
        return seconds_a_call(self.call, _TURN_SECONDS, self.in_flight) / self.batch


def time_native(rounds: int) -> Iterator[dict[str, Any]]:
    """Each side runs in its fastest setting, and the two take turns."""
    theirs = list(_pytorch_settings())
    fastest = _fastest(list(_our_settings())), _fastest(theirs)
    seconds = np.array([[each.seconds_an_image() for each in fastest] for _ in range(4 * rounds)])
    ratios = np.divide(*seconds.reshape(rounds, -1, 2).sum(axis=1).T)
    yield {
        "model": MODEL,
        "our setting": fastest[0].name,
        "PyTorch's setting": fastest[1].name,
        "our ms an image": 1000 * float(np.median(seconds[:, 0])),
        "PyTorch's": 1000 * float(np.median(seconds[:, 1])),
        "ours / PyTorch": float(np.median(ratios)),
        "lowest": float(ratios.min()),
        "highest": float(ratios.max()),
    }


def _images(count: int) -> np.ndarray:
    return np.random.default_rng(0).random((count, 224, 224, 3), np.float32)


def _our_settings() -> Iterator[_Setting]:
    """As an attack calls it, so with the normalisation and the copy to the host."""
    model = load_model(f"hf://{MODEL}")
    for batch in _BATCHES:
        call = partial(model.logits, _images(batch))
        yield from (_Setting(f"{n} of {batch}", call, batch, n) for n in _IN_FLIGHT)


def _pytorch_settings() -> Iterator[_Setting]:
    timm, torch = (
        import_torch_library(name, "--cases=native times PyTorch") for name in ("timm", "torch")
    )

    def forward(module: Any, images: Any) -> Any:
        with torch.inference_mode():
            return module(images)

    for layout in ("contiguous_format", "channels_last"):
        memory_format = getattr(torch, layout)
        module = timm.create_model(f"hf-hub:{MODEL}", pretrained=True).eval()
        module = module.to(memory_format=memory_format)
        for batch in _BATCHES:
            images = torch.tensor(_images(batch)).permute(0, 3, 1, 2)
            call = partial(forward, module, images.contiguous(memory_format=memory_format))
            yield from (_Setting(f"{n} of {batch}, {layout}", call, batch, n) for n in _IN_FLIGHT)


def _fastest(settings: list[_Setting]) -> _Setting:
    for setting in settings:
        setting.call()  # the first call of a size prepares its kernels
    trials = [[setting.seconds_an_image() for setting in settings] for _ in range(2)]
    return settings[int(np.min(trials, axis=0).argmin())]
