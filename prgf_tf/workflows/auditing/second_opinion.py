"""Which of the images that withstand the white-box attack get other, independent attacks too."""

import math

_SMALL_SAMPLE, _LARGE_SAMPLE = 12, 3  # by the size of the images
_LEAST_SHARE = 0.02  # of all images


class SecondOpinions:
    """The first standing images in the audit's order, and as many more for each that falls.

    Where a longer search can make up for a miss, the first image that falls brings in all others.
    The choice waits for the outcomes before it, so it does not depend on which end sooner.
    """

    def __init__(self, images: int, are_large: bool, has_longer_search: bool = False) -> None:
        least = _LARGE_SAMPLE if are_large else _SMALL_SAMPLE
        self._left = max(least, math.ceil(_LEAST_SHARE * images))
        self._added_by_a_fall = images if has_longer_search else self._left
        self.under_way: set[str] = set()

    @property
    def must_wait(self) -> bool:
        return not self._left and bool(self.under_way)

    def takes(self, image: str) -> bool:
        if self._left:
            self._left -= 1
            self.under_way.add(image)
        return image in self.under_way

    def finish(self, image: str, has_fallen: bool) -> None:
        self.under_way.remove(image)
        self._left += self._added_by_a_fall * has_fallen
