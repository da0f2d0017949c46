"""Noise is measured as detectors make it, and the judge knows what it does to a result."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import SIGMA, SPACING, blurred_spots, gain_db, gaussian, microscope, recorded, seen_through, spots
from scipy import ndimage, signal

from napari_probe import deblur
from napari_probe.estimate.microscope.covariance import Covariance
from napari_probe.estimate.microscope.likelihood import SPECIMEN, Likelihood
from napari_probe.estimate.whitening import with_white_noise

pytestmark = pytest.mark.filterwarnings("ignore:The image has too little")


def noise(shape=(32, 96, 96), seed=0):
    return np.random.default_rng(seed).normal(100, 5, shape).astype(np.float32)


def along_lines(image):
    return signal.lfilter([0.6], [1, -0.4], image - 100).astype(np.float32) + 100


@pytest.mark.parametrize("shape", [(32, 96, 96), (256, 256)], ids=["stack", "plane"])
@pytest.mark.parametrize(
    ("smooth", "is_oversampled"),
    [
        (along_lines, False),
        (lambda image: ndimage.shift(image, (0.4, 0.5, 0.5)[-image.ndim :], order=1, mode="nearest"), True),
        (lambda image: ndimage.zoom(image, (1, 1.5, 1.5)[-image.ndim :], order=1), True),
    ],
    ids=["amplifier", "registered", "enlarged"],
)
def test_estimates_see_white_noise_in_each_plane(shape, smooth, is_oversampled):
    white = noise(shape)
    assert with_white_noise(white, is_oversampled) is white
    patch = with_white_noise(smoothed := smooth(white), is_oversampled)
    for axis in (-2, -1):
        assert np.diff(patch, axis=axis).var() == pytest.approx(2 * patch.var(), rel=0.15)
    assert patch.var() > 1.3 * smoothed.var()


def test_noise_that_was_smoothed_in_each_plane_is_not_sharpened_again():
    light = ndimage.gaussian_filter(spots((16, 96, 96), density=2e-4), (1, 3, 3))
    image = ndimage.gaussian_filter(recorded(light, 20), (0, 0.85, 0.85))
    assert gain_db(deblur(image, spacing=(5, 2, 2)).image, image, light) > 0


def test_a_sharp_plane_is_not_taken_for_coloured_noise():
    image = recorded(spots((256, 256), density=0.1), 20_000)
    assert with_white_noise(image) is image


@pytest.mark.parametrize(
    ("stack", "expected"),
    [
        (noise(), (0, 0)),
        (noise() + noise((96, 96), 1), (0.5, 0.5)),
        (ndimage.uniform_filter1d(noise(), 2, 0), (0.5, 0)),
    ],
    ids=["white", "fixed pattern", "interpolated in depth"],
)
def test_noise_that_planes_share_is_measured(stack, expected):
    correlations = Covariance.of(stack, 0, 1).correlations
    assert (correlations[1], correlations[-1]) == pytest.approx(expected, abs=0.08)


DETECTORS = {
    "photomultiplier": lambda light, rng: along_lines(100 + 9 * rng.gamma(3 * rng.poisson(light)) / 3).round(),
    "emccd": lambda light, rng: rng.normal(500, 9, light.shape) + 30 * rng.gamma(rng.poisson(light + 0.01)),
    "fixed pattern": lambda light, rng: rng.poisson(light) + rng.normal(100, 3, light.shape[1:]),
}


@pytest.mark.parametrize("detector", DETECTORS)
def test_noise_does_not_become_puncta(detector):
    light = ndimage.gaussian_filter(spots((16, 96, 96), density=2e-4), (4, 9, 9))
    light = 2 + 12 * light / light.max()
    image = DETECTORS[detector](light, np.random.default_rng(0))
    assert gain_db(deblur(image, spacing=SPACING).image, image, light) > 8


@pytest.mark.parametrize("photons", [15, 3000])
def test_the_judge_finds_about_the_best_strength(photons):
    image, _ = blurred_spots((160, 160), photons=photons)
    options, truth = {"psf": gaussian(*SIGMA[1:]), "iterations": 1}, ndimage.gaussian_filter(spots((160, 160)), 0.8)
    judged = deblur(image, **options)
    c = judged.iterations[0].reports[0].regularization
    weak, strong = (deblur(image, regularization=c * times, **options).image for times in (1 / 30, 30))
    assert gain_db(judged.image, image, truth) > max(gain_db(each, image, truth) for each in (weak, strong))


def test_the_likelihoods_gradient_is_that_of_finite_differences():
    scope = microscope(spherical=0.3)
    likelihood = Likelihood(Covariance.of(seen_through(scope, (8, 64, 64))[0], 0, 1), 0.01, 0.2)
    blur = likelihood.blur_of(scope, 1)
    change = likelihood.blur_of(replace(scope, spherical=0.8), 1) - blur
    values = np.array([0, 2, -1, 0.3, 0.5, 0.2, *np.linspace(2, 4, len(likelihood.sources))])

    def point(values):
        return likelihood.at(blur + np.float32(values[0]) * change, *np.split(values[1:], [len(SPECIMEN)]))

    differences = [
        (point(values + step).cost - point(values - step).cost) / 0.02 for step in 0.01 * np.eye(len(values))
    ]
    gradient = likelihood.slopes(point(values), [change])[0]
    np.testing.assert_allclose(gradient, differences, rtol=0.02, atol=0.002 * np.abs(gradient).max())
