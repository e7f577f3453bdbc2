"""What the benchmark's tests build in other processes, which have to import it by name."""

import threading
import time


def linear_pair():
    from benchmarks import floor
    from benchmarks.pairs import Pair
    from prgf_tf import load_model
    from prgf_tf.data.arrays import dataset_from_arrays
    from tests.helpers import linear_model, random_images

    floor._TRIAL_SECONDS = 0.001
    target, surrogate = load_model(linear_model()), load_model(linear_model(noise=1.0))
    return Pair(target, surrogate, dataset_from_arrays(random_images(2)))


class Ticker:
    """Notes the time whenever it gets to run."""

    def __init__(self):
        self._ticks, self._pauses = [time.monotonic()], threading.Semaphore(0)
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self):
        while True:
            time.sleep(0.001)
            self._ticks.append(time.monotonic())
            if self._ticks[-1] - self._ticks[-2] > 0.15:
                self._pauses.release()

    def after_three_pauses(self):
        for _ in range(4):  # the first may be from before the call
            assert self._pauses.acquire(timeout=30)
        return self.so_far()

    def so_far(self):
        return list(self._ticks)
