"""tests/pytorch sets these beside timm's, transformers' and KerasHub's own."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from prgf_tf.data.framing import INTERPOLATIONS, RESIZES, Framing
from tests.helpers import random_images

SIDES = st.integers(1, 40)
FRAMINGS = st.builds(
    Framing,
    resize=st.sampled_from(RESIZES),
    interpolation=st.sampled_from(INTERPOLATIONS),
    crop_fraction=st.floats(0.5, 1),
    resize_like=st.sampled_from(["timm", "transformers"]),
)


@given(FRAMINGS, *[st.tuples(SIDES, SIDES, st.sampled_from([1, 3]))] * 2, st.booleans())
def test_any_image_gets_the_shape_and_is_then_left_alone(framing, own, shape, as_bytes):
    (image,) = random_images(1, shape=own)
    framed = framing.fit(image if as_bytes else (image / 255).astype("f"), shape)
    assert (framed.shape, framed.dtype) == (shape, np.float32)
    assert 0 <= framed.min() <= framed.max() <= 1
    np.testing.assert_array_equal(framing.fit(framed, shape), framed)


def test_a_crop_keeps_the_middle_and_padding_keeps_all():
    (image,) = random_images(1, shape=(4, 8, 3))
    cropped = Framing(resize="crop").fit(image, (4, 4, 3))
    np.testing.assert_allclose(cropped, image[:, 2:6] / 255)
    padded = Framing(resize="pad", padding=(0.25,)).fit(image, (8, 8, 3))
    expected = np.pad(image / 255, [(2, 2), (0, 0), (0, 0)], constant_values=0.25)
    np.testing.assert_allclose(padded, expected)
