"""What holds for any shape, type, axis order, chunking and tile size."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import RESTORERS, SIGMA, bead, blurred_spots, difference, gaussian, shift

from napari_probe import deblur

pytestmark = pytest.mark.filterwarnings("ignore:The image (looks|has)")

shapes = st.tuples(st.integers(24, 70), st.integers(24, 70)) | st.tuples(
    st.integers(6, 14), st.integers(20, 50), st.integers(20, 50)
)
restorers = st.sampled_from(RESTORERS)


@given(shapes, st.sampled_from(["u2", "i4", "f4", "f8"]), st.sampled_from(["auto", *RESTORERS]))
def test_a_blind_run_is_finite_keeps_light_and_repeats(shape, dtype, restorer):
    image = blurred_spots(shape)[0].astype(dtype)
    untouched = image.copy()
    output = deblur(image, restorer=restorer).image
    assert (output.shape, output.dtype) == (shape, np.float32)
    assert output.sum(dtype=float) == pytest.approx(image.sum(dtype=float), rel=1e-3)
    np.testing.assert_array_equal(image, untouched)
    np.testing.assert_array_equal(deblur(image, restorer=restorer).image, output)


@given(st.permutations("TCZYX"), st.booleans())
def test_the_order_of_axes_does_not_matter(axes, lazy):
    image = np.array([[blurred_spots((8, 24, 28), seed=2 * t + c)[0] for c in range(2)] for t in range(2)])
    order, psf = ["TCZYX".index(axis) for axis in axes], gaussian(1, 1.4, 1.8)
    space = ["ZYX".index(axis) for axis in axes if axis in "ZYX"]
    turned = da.from_array(image.transpose(order), 9) if lazy else image.transpose(order)
    expected = deblur(image, axes="TCZYX", psf=psf, restorer="inverse", iterations=1)
    result = deblur(turned, axes="".join(axes).lower(), psf=psf.transpose(space), restorer="inverse", iterations=1)
    assert difference(result.image, expected.image.transpose(order)) < 1e-4
    assert difference(result.psf[0], expected.psf[0].transpose(space)) < 1e-4


@given(shapes, restorers, st.integers(16, 40), st.integers(1, 30))
def test_tiled_equals_whole(shape, restorer, tile, chunk):
    image = blurred_spots(shape)[0]
    options = {"psf": gaussian(*SIGMA[-len(shape) :]), "restorer": restorer, "iterations": 1}
    tiled = deblur(da.from_array(image, (chunk, *[25] * (len(shape) - 1))), tile_size=tile, **options)
    assert difference(tiled.image, deblur(image, **options).image) < 0.01


@given(st.floats(20, 28), st.floats(20, 28), st.sampled_from(["auto", *RESTORERS]))
def test_a_blind_run_moves_nothing(y, x, restorer):
    image = bead((48, 52), (y, x), (2.2, 2.6))
    assert shift(deblur(image, restorer=restorer).image, image) < 0.1
