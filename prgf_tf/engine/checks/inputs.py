"""Are the images all there, and read as their owner means them?"""

import contextlib

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.data.dataset import NO_IMAGE, Dataset
from prgf_tf.data.sources import describe_skipped
from prgf_tf.engine.checks.model_probe import ModelProbe, remembered

_SLIVER = 0.07  # 12 bits of 16 are 0.0625


@check
def images_left_out(dataset: Dataset) -> Finding | None:
    images = {reason: names for reason, names in dataset.skipped.items() if reason != NO_IMAGE}
    return note(describe_skipped(images)) if images else None


@check
def narrow_range(model_probe: ModelProbe) -> Finding | None:
    if not (found := _slivers(model_probe)):
        return None
    more = f", as in {len(found) - 1} more of the images checked" if found[1:] else ""
    return note(
        f"{found[0]}{more}. The model may see a nearly blank image, as where 12-bit data lies in "
        "a 16-bit file. Scale the images to their full range"
    )


@remembered
def _slivers(model_probe: ModelProbe) -> list[str]:
    found = []
    for entry in model_probe.entries:
        with contextlib.suppress(InputError):
            pixels = entry.read()
            is_bytes = pixels.dtype == np.uint8
            low, high = (
                float(end) / (255 if is_bytes else 1) for end in (pixels.min(), pixels.max())
            )
            # An 8-bit photograph may well lack contrast.
            if low < high <= _SLIVER + (0 if is_bytes else low):
                full = 255 if is_bytes else 65535
                found.append(
                    f"the values of {entry.name} run only from {low:.2g} to {high:.2g} in the "
                    f"range of 0 to 1 ({low * full:.0f} to {high * full:.0f} of {full})"
                )
    return found
