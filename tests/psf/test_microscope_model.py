"""The model of a microscope agrees with others, keeps its light, and is found behind a PSF."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scenes import MISMATCHED, SPACING, difference, microscope

from napari_probe.numerics.arrays import serial
from napari_probe.psf.matching import microscopes_behind
from napari_probe.psf.microscope import Microscope

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks/scoreboard"))
from microscopes import Microscope as Simulator


def test_pupil_agrees_with_the_psf_package():
    psf = pytest.importorskip("psf")
    na, index, step = 0.6, 1.33, 0.05  # an aperture at which its vector model is close to a scalar one
    theirs = psf.PSF(
        psf.ISOTROPIC | psf.EMISSION,
        (41, 25),
        (8 * 41 * step / 4, 25 * step),
        em_wavelen=520,
        num_aperture=na,
        refr_index=index,
    )
    scope = Microscope(kind="widefield", radius=na / 0.52 * step, step=2.0, sine=na / index, lateral=0)
    ours = scope.kernel((41, 61, 61))
    ours = ours[len(ours) // 2 :, ours.shape[1] // 2, ours.shape[2] // 2 :][:20, :25]
    np.testing.assert_allclose(ours / ours.max(), theirs.data[:20], atol=0.05 + 0.1 * (na / index) ** 2)


def test_the_model_agrees_with_a_simulator_that_was_written_apart():
    theirs = Simulator("widefield", 1.3, 1.515, 1.4, 0.52, SPACING, 17, depth=2).psf(96)[3:-3, 37:-37, 37:-37]
    scope = microscope(radius=0.25, sine=1.3 / 1.515, index_ratio=1.4 / 1.515)
    depth = (2 * 1.515 / 1.4 + 8 * SPACING[0]) / SPACING[0]
    ours = scope.view(np.pad(np.ones((1, 1, 1)), [(10, 10), (47, 47), (47, 47)]))
    aberrated = microscope(**vars(scope) | {"origin": -depth}).view(
        np.pad(np.ones((1, 1, 1)), [(10, 10), (47, 47), (47, 47)])
    )
    errors = [difference(each[:, 37:-37, 37:-37] / each.max(), theirs / theirs.max()) for each in (aberrated, ours)]
    assert errors[0] < 0.06 < errors[1]


@pytest.mark.parametrize(
    ("kind", "leak", "now"),
    [
        ("widefield", 0.0, {}),
        ("confocal", 0.2, {}),
        ("two-photon", 0.0, {}),
        ("spinning-disk", 0.25, {"leak": 0.2}),
        ("light-sheet", 0.1, {"tails": 0.1, "sheet": 4.0}),
    ],
)
def test_a_model_of_version_1_keeps_its_blur(kind, leak, now):
    optics = {"radius": 0.2, "step": 2.5, "sine": 0.8}
    found = Microscope.of({"version": 1, "kind": kind, "leak": leak, "sheet": 4.0, "pinhole": 1.0, **optics})
    assert found == Microscope.of_kind(kind, **optics | now) == Microscope.of(found.model())


def test_every_plane_of_a_widefield_cone_holds_the_same_light():
    light = MISMATCHED.light_by_plane(200)
    assert np.ptp(light) < 1e-3 * light.mean()


def test_a_psf_that_no_pupil_gives_keeps_its_array():
    psf = microscope("confocal").kernel((7, 11, 11))
    assert (
        microscopes_behind(np.pad(psf, [(0, 0), (0, 0), (6, 0)]) + np.pad(psf, [(0, 0), (0, 0), (0, 6)]), 2.5, serial)
        == []
    )
    (found, *_) = microscopes_behind(psf, 2.5, serial)
    assert (found.radius, found.zernikes) == (pytest.approx(microscope().radius, rel=0.1), ())
