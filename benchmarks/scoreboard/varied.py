"""Further suites, with other specimens, optics, cameras and sizes. They need no data folder.

The method was tuned on `volumes` and `planes`. Their twins `volumes_aside` and `planes_aside` pair the same parts in
other ways, with other seeds and photographs, and are for checking only: do not tune on them.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import specimens
from cases import Case, disk_kernel, gaussian_kernel, photo_case
from metrics import fitted_psnr
from scipy import ndimage, signal, spatial
from skimage import color, data, transform, util
from specimens import Shape, Spacing


def membranes(shape: Shape, spacing: Spacing, rng: np.random.Generator) -> np.ndarray:
    """The walls of a tissue that fills the field."""
    stretch = np.divide(spacing, spacing[-1])
    seeds = rng.uniform(0, shape, (int(np.prod(shape * stretch)) // 90000 + 4, 3)) * stretch
    distances = spatial.KDTree(seeds).query(np.indices(shape).reshape(3, -1).T * stretch, 2)[0]
    return ndimage.gaussian_filter(np.exp(-(np.diff(distances) ** 2) / 4).reshape(shape), 0.5)


def cells(shape: Shape, spacing: Spacing, rng: np.random.Generator) -> np.ndarray:
    """Vesicles in a dim cytoplasm, which a method must not take for haze."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), 12 * spacing[-1] / np.array(spacing))
    body = ndimage.gaussian_filter((field > 0.2 * field.std()) * 1.0, 0.7)
    vesicles = specimens.puncta(shape, spacing, rng) + specimens.puncta(shape, spacing, rng)
    return body * (vesicles / vesicles.max() + 0.02)


def texture(shape: Shape, spacing: Spacing, rng: np.random.Generator) -> np.ndarray:
    """Structure at every scale, and no dark background."""
    scales = [ndimage.gaussian_filter(rng.normal(size=shape), s * spacing[-1] / np.array(spacing)) for s in (1, 3, 8)]
    return np.exp(sum(0.5 * scale / scale.std() for scale in scales))


def widefield(
    spacing: Spacing, na: float, index: float, zernike: tuple[float, float, float], planes: int
) -> np.ndarray:
    """A PSF at 520 nm with spherical aberration, astigmatism and coma, summed over pixels."""
    y, x = np.meshgrid(*[np.fft.fftfreq(512, spacing[-1] / 2) * 0.52 / na] * 2, indexing="ij")
    squared = x**2 + y**2
    phase = np.tensordot(zernike, [6 * (squared**2 - squared), 2 * x * y, (3 * squared - 2) * x], 1)
    axial = 2 * np.pi / 0.52 * np.sqrt((index**2 - na**2 * squared).clip(0))
    depths = np.arange(-planes, planes + 1) * spacing[0]
    waves = [np.fft.fftshift(np.fft.ifft2((squared <= 1) * np.exp(1j * (phase + z * axial)))) for z in depths]
    psf = (np.abs(waves)[:, 127:385, 127:385] ** 2).reshape(-1, 129, 2, 129, 2).sum((2, 4))
    return psf / psf.sum()


def tilted(sigma: tuple[float, ...], degrees: float) -> np.ndarray:
    psf = ndimage.rotate(gaussian_kernel(sigma), degrees, axes=(0, -1)).clip(0)
    psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
    return psf / psf.sum()


def shake(size: int, rng: np.random.Generator, wobble: float = 0.25) -> np.ndarray:
    """The path of a trembling hand, or without wobble a straight streak."""
    heading = rng.normal(size=2) + rng.normal(0, wobble, (300, 2)).cumsum(0)
    pace = np.exp(ndimage.gaussian_filter1d(rng.normal(0, 16 * wobble, 300), 12))
    path = (heading * (pace / np.linalg.norm(heading, axis=1))[:, None]).cumsum(0)
    path -= path.mean(0)
    side = size + 6 | 1
    counts = np.histogramdd(path * size / 2 / np.abs(path).max(), 3 * side, [(-side / 2, side / 2)] * 2)[0]
    kernel = ndimage.gaussian_filter(counts, 1.3).reshape(side, 3, side, 3).sum((1, 3))
    return kernel / kernel.sum()


def recorded(
    name: str, specimen: np.ndarray, psf: np.ndarray, spacing: Spacing | None, rng: np.random.Generator
) -> Case:
    """The middle of a specimen, through some camera."""
    field = (slice(4, -4), slice(20, -20), slice(20, -20))[-specimen.ndim :]
    photons, gain, offset = rng.choice([100, 500, 5000]), rng.choice([0.5, 2.0, 6.0]), rng.choice([40, 400, 2000])
    light = signal.fftconvolve(specimen, psf, mode="same")[field].clip(0)
    scale = photons / np.percentile(light, 99.99)
    counts = gain * (rng.poisson(light * scale) + rng.normal(0, rng.uniform(1, 4), light.shape)) + offset
    blurred, sharp = counts.round().clip(0, 65535).astype(np.uint16), specimen[field] * scale * gain + offset
    return Case(f"{name}/{photons}", blurred, sharp.astype(np.float32), "ZYX"[-psf.ndim :], fitted_psnr, spacing, psf)


def _volumes(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    oil, water, air, fine = (0.25, 0.1, 0.1), (0.3, 0.11, 0.11), (1.0, 0.32, 0.32), (0.15, 0.06, 0.06)
    spot = widefield(fine, 1.3, 1.515, (0.2, 0, 0), 16)[:, 44:-44, 44:-44]
    glow = np.pad(gaussian_kernel((2.4, 1.2, 1.2)), 8)
    microscopes = {
        "oil": (widefield(oil, 1.4, 1.515, (-0.5, 0, 0), 36), oil),
        "water-coma": (widefield(water, 1.1, 1.33, (0.2, 0.5, 0.7), 28), water),
        "air-undersampled": (widefield(air, 0.75, 1.0, (0, 0, 0), 24), air),
        "confocal": (spot**2 / np.sum(spot**2), fine),
        "tilted": (tilted((3.5, 1.3, 1.1), 30), None),
        "two-photon-glow": (0.7 * glow + 0.3 * ndimage.gaussian_filter(glow, 3.5), (0.4, 0.2, 0.2)),
    }
    kinds = (specimens.puncta, specimens.filaments, specimens.nuclei, membranes, cells, texture)
    for index, (name, (psf, spacing)) in enumerate(microscopes.items()):
        for kind in kinds[(index + seed) % 2 :: 2]:
            shape = (rng.integers(32, 56), *rng.integers(140, 190, 2))
            volume = kind(shape, spacing or (1.0, 1.0, 1.0), rng)
            yield recorded(f"{name}/{kind.__name__}", volume, psf, spacing, rng)


def _planes(seed: int, photos: tuple[str, ...]) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for index, name in enumerate(photos):
        photo = util.img_as_float(data.stereo_motorcycle()[0] if name == "motorcycle" else getattr(data, name)())
        photo = color.rgb2gray(photo) if photo.ndim == 3 else photo
        photo = transform.rescale(photo, min(0.75, 400 / min(photo.shape)), anti_aliasing=False)[:400, :400]
        kernels = {
            "none": np.ones((1, 1)),
            "tilted": tilted((rng.uniform(1.5, 3.5), 1.2), rng.uniform(20, 70)),
            "disk": disk_kernel(rng.uniform(3, 12)),
            "shake": shake(rng.integers(11, 28), rng, 0.25 if index % 3 else 0),
        }
        for blur, kernel in kernels.items():
            noise = rng.choice([0.002, 0.005, 0.015])
            yield photo_case(f"{name}/{blur}/{noise}", photo, kernel, noise, rng)
    airy = widefield((0.1, 0.05, 0.05), 1.2, 1.33, (0, 0, 0), 0)[0]
    for kind in (specimens.puncta, specimens.filaments, specimens.nuclei, cells):
        plane = kind((16, 360, 360), (0.3, 0.1, 0.1), rng)[4:12].sum(0)
        for blur, psf in {"airy": airy, "disk": disk_kernel(rng.uniform(5, 14))}.items():
            yield recorded(f"{kind.__name__}/{blur}", plane, psf, None, rng)


def volumes(folder: Path) -> Iterator[Case]:
    return _volumes(10)


def volumes_aside(folder: Path) -> Iterator[Case]:
    return _volumes(11)


def planes(folder: Path) -> Iterator[Case]:
    return _planes(12, ("brick", "grass", "coins", "moon", "rocket", "hubble_deep_field", "astronaut"))


def planes_aside(folder: Path) -> Iterator[Case]:
    return _planes(13, ("gravel", "cell", "retina", "motorcycle", "coffee", "camera", "immunohistochemistry"))


SUITES = {suite.__name__: suite for suite in (volumes, volumes_aside, planes, planes_aside)}
