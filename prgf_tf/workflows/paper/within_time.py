"""Runs as much of a table as a time limit allows, with all cells on the same images."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from prgf_tf.core.clock import Clock
from prgf_tf.results.attack.run import Run
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.paper.laboratory import OpenAttack

# A round that the time cuts short enters no figure, so each adds only this share of the images.
_GROWTH = 0.1


def run_in_rounds(
    attacks: Sequence[OpenAttack], clock: Clock, observer: Observer
) -> Iterator[list[Run]]:
    """Yields a run for each attack whenever all have finished the same first images.

    Images beyond those stay out of the figures, since easy ones end sooner.
    """
    done, images = 0, min(attack.images for attack in attacks)
    with observer.progress() as show:
        while done < images:
            count = min(images, done + math.ceil(_GROWTH * (done + 1)))
            for attack in attacks:
                with contextlib.closing(attack.advance(count)) as batches:
                    for _ in batches:
                        if clock.left <= 0 and not attack.has_finished(count):
                            return
                        if show:
                            share = max(done / images, clock.elapsed / clock.limit)
                            show(share, f"every row has {done} images")
            done = count
            yield [attack.sum_up(count) for attack in attacks]
