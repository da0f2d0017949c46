"""Under a microscope, later iterations find in the output what a spectrum cannot show, and nothing else."""

import numpy as np
import pytest
import tifffile
from lenses import view
from scenes import BENT, SPACING, difference, gain_db, microscope, recorded, seen_through, spots
from scipy import fft, ndimage, signal

from napari_probe import deblur
from napari_probe.estimate.aberration import with_fitted_pupil
from napari_probe.estimate.halo import scattered_share
from napari_probe.estimate.points import point_spread
from napari_probe.numerics.arrays import serial
from napari_probe.psf.carried import models_of
from napari_probe.psf.kernels import centre_of, fwhm, resized

SHAPE = (24, 96, 96)


def terms_of(psf):
    return [models_of(psf)[0][f"zernike_{orders}"] for orders in ("2_2", "2_-2", "3_1", "3_-1")]


def threads_and_spots(shape):
    return spots(shape, density=4e-4) + ndimage.gaussian_filter(spots(shape, 1, 1e-4), (0, 0, 6)) * 8


@pytest.fixture(scope="module")
def bent():
    image, truth = seen_through(BENT, SHAPE, threads_and_spots)
    return image, truth, deblur(image, spacing=SPACING)


def test_coma_and_astigmatism_are_found_and_removed(bent):
    image, truth, result = bent
    first, *_, last = result.iterations
    assert first.reports[0].parameters["coma_rad"] == 0
    assert terms_of(last.psf) == pytest.approx(BENT.zernikes, abs=0.1)
    assert last.reports[0].parameters["astigmatism_rad"] == pytest.approx(np.hypot(*BENT.zernikes[:2]), abs=0.1)
    assert last.reports[0].parameters["coma_rad"] == pytest.approx(np.hypot(*BENT.zernikes[2:]), abs=0.1)
    assert gain_db(last.image, image, truth) > gain_db(first.image, image, truth) + 0.5
    assert last.image.mean(dtype=float) == pytest.approx(image.mean(dtype=float), rel=1e-4)


def test_a_kernel_leads_back_to_the_output_before_it(bent):
    first, second, *_ = bent[2].iterations
    ground, inner = np.median(second.image), np.s_[3:-3, 8:-8, 8:-8]
    back = signal.fftconvolve(second.image - ground, second.kernel, "same") + ground
    assert (back - first.image)[inner].std() < 0.6 * (second.image - first.image)[inner].std()
    assert 0.1 < second.reports[0].residual_width_px < first.reports[0].residual_width_px / 2
    assert second.kernel.sum() == pytest.approx(1, abs=1e-4)
    assert np.abs(centre_of(second.kernel)).max() < 0.05


def test_a_bent_psf_gives_the_same_in_tiles_and_is_not_fitted_again(bent):
    image, _, result = bent
    options = {"psf": result.psf, "regularization": result.iterations[-1].reports[0].regularization}
    whole, tiled = deblur(image, **options), deblur(image, tile_size=(24, 96, 48), **options)
    assert len(whole.iterations) == 1
    assert difference(tiled.image, whole.image) < 0.01
    assert difference(whole.image, result.image) < 0.03


@pytest.mark.parametrize("spherical", [-0.5, 0.5])
def test_the_sign_of_spherical_aberration_shows_in_the_output(spherical):
    image = seen_through(microscope("confocal", spherical=spherical), SHAPE)[0]
    assert with_fitted_pupil(microscope("confocal"), image, 50, serial).spherical == pytest.approx(spherical, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_specimen_that_shows_no_phase_leaves_the_pupil_alone(seed):
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 1)
    assert with_fitted_pupil(microscope(), recorded(view(BENT, texture - texture.min()), 1e6), 1e6, serial) is None


def test_threads_that_share_a_direction_are_no_astigmatism():
    image = seen_through(microscope(), SHAPE, threads_and_spots)[0]
    found = with_fitted_pupil(microscope(), image, 200, serial)
    assert found is None or not found.round_if_nearly().zernikes


@pytest.mark.parametrize(("share", "ground"), [(0, 0), (0, 0.3), (0.2, 0), (0.2, 0.3)])
def test_a_halo_is_what_the_dark_places_allow(share, ground):
    z, y, x = np.ogrid[:40, :128, :128]
    body = ndimage.gaussian_filter(1.0 * (np.hypot(np.hypot(y - 64, x - 64), 2.5 * (z - 20)) < 22), 0.7)
    scope = microscope("light-sheet")
    lateral = np.hypot(*np.ix_(fft.fftfreq(128), fft.rfftfreq(128)))
    halo = fft.irfft2(scope.halo(fft.rfft2(body).reshape(40, -1), lateral.ravel()).reshape(40, *lateral.shape))
    output = (1 - share) * body + share * halo + ground
    found = scattered_share(scope, output.astype("f4"), np.array([2.5, 2.5, 2.5]))
    assert (found or 0) == pytest.approx(share, abs=0.07)


def test_points_show_their_spread_and_threads_do_not():
    points = np.zeros((32, 128, 128))
    points[16, 20::28, 20::28] = np.random.default_rng(0).uniform(0.5, 1, (4, 4))
    psf, output = BENT.kernel(points.shape), ndimage.gaussian_filter(points, 0.8)
    found = point_spread(recorded(signal.fftconvolve(points, psf, "same")), output, fwhm(psf))
    assert np.corrcoef(*(resized(each, (15, 21, 21)).ravel() for each in (found, psf)))[0, 1] > 0.98
    threads = ndimage.gaussian_filter(output, (0, 0, 8))
    assert point_spread(recorded(threads), threads, fwhm(psf)) is None


def test_the_true_psf_as_an_array_is_not_made_worse(bent):
    image, truth, blind = bent
    point = np.pad(np.ones((1, 1, 1)), [(12, 12), (48, 47), (48, 47)])
    given = deblur(image, spacing=SPACING, psf=view(BENT, point)[:, 18:-17, 18:-17])
    gains = [gain_db(each.image, image, truth) for each in (given.iterations[0], given, blind)]
    assert gains[1] > max(gains[0] - 0.1, gains[2] - 0.3)
    assert terms_of(given.psf) == pytest.approx(BENT.zernikes, abs=0.06)


def test_dust_in_every_plane_does_not_turn_beads_into_dark_objects():
    points, (y, x) = np.zeros((24, 128, 128)), np.ogrid[:128, :128]
    points[12, 30::60, 30::60] = 1
    light = view(microscope(), points)
    shadow = 1 - 0.3 * np.exp(-((y - 64) ** 2 + (x - 10) ** 2) / 60)
    image = recorded((light / light.max() + 1) * shadow, 4000)
    assert deblur(image, spacing=SPACING, iterations=1).image.max() > 2 * image.max()


def test_real_astigmatic_beads_come_out_round(data):
    image = tifffile.imread(data / "psfs/widefield_astigmatic_beads.tif")[8:60, 50:210, 20:150]
    first, *_, last = deblur(image, spacing=(0.1, 0.0635, 0.0635), iterations=2).iterations
    assert 0.3 < last.reports[0].parameters["astigmatism_rad"] < 0.55
    assert last.image.max() > 1.2 * first.image.max()
