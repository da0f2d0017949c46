"""How likely a stack's covariance is under a blur, with the specimen unknown, and steps that make it likelier.

The model of each ring is `A S Aᵀ + noise`. The specimen `S` has a power in each plane, and a spectrum that is the same
in all: a power law for bodies, sheets and threads, and a flat part for grains.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack

from ...numerics.arrays import Array
from ...psf.microscope import Microscope
from ...restore.statistics import correlation_matrix
from .covariance import NOISE_RINGS, Covariance

# The planes beyond each end that stand for all there; more model that light better, and slow every step.
OUTSIDE = np.array([1, 2, 3, 5, 8, 13])
# Below the edge of the signal. Further in, every other ring tells enough. More use more of the data, and slow every
# step.
DENSE_RINGS = 8
AXIAL_SAMPLES = 96  # of the specimen's spectrum; fewer are quicker, and tie planes that are far apart
SPECIMEN = ("slope", "grains", "size", "stretch", "noise")


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at one set of values. `cost` is its negative log; the rest serves `Likelihood.slopes`."""

    cost: float
    blur: Array
    roots: Array
    noise: float
    spectra: list[Array]
    shown: Array
    whitening: Array
    whitened: Array


class Likelihood:
    """`stray` is the share of each ring's signal that no blur need explain. It acts as further noise.
    `error` is the share of a ring's power by which a specimen may differ from the model, so that large rings do not
    outvote the rest.

    Attributes
    ----------
    edge
        The highest lateral frequency at which the stack shows more than noise.
    unit
        The variance of the noise, in which all powers here are given.
    planes, sources
        Their places, from the middle of the covariance's planes.
    """

    def __init__(self, covariance: Covariance, stray: float, error: float) -> None:
        covariance = covariance.without_gaps()
        power, counts, frequencies = covariance.power, covariance.counts, covariance.frequencies
        noise = _noise(covariance)
        self.unit, count = float(noise.diagonal().mean()), len(noise)
        self._noise = noise / self.unit
        whitening = np.linalg.inv(np.linalg.cholesky(self._noise))
        tops = np.linalg.eigvalsh(whitening @ covariance.matrices @ whitening.T)[:, -1] / self.unit
        last = _last_with_signal(tops, counts, count)
        self.edge = float(frequencies[last])
        rings = np.arange(len(tops))
        is_kept = (rings <= last + 1) & ((last - rings < DENSE_RINGS) | ((last - rings) % 2 == 0))
        is_kept[-3:] = True, False, False
        self.frequencies = frequencies[is_kept]
        self._seen = (covariance.matrices[is_kept] / self.unit).astype(np.float32)
        self._signal = (power[is_kept] / self.unit - self._noise.diagonal()).clip(0)
        self._stray = stray * self._signal.mean(1, keepdims=True)
        self._counts = counts[is_kept] / (1 + counts[is_kept] * (error * (1 - 1 / tops[is_kept].clip(1))) ** 2)
        places = np.arange(len(covariance.is_known)) - (len(covariance.is_known) - 1) / 2
        self.planes = places[covariance.is_known]
        self.sources = np.concatenate([places[0] - OUTSIDE[::-1], places, places[-1] + OUTSIDE])
        self._lags = np.rint(np.abs(self.sources[:, None] - self.sources)).astype(int)
        axial = (np.arange(AXIAL_SAMPLES) + 0.5) / (2 * AXIAL_SAMPLES)
        self._axial = np.sin(np.pi * axial) / np.pi
        self._cosines = np.cos(2 * np.pi * np.outer(axial, np.arange(self._lags.max() + 1))) / AXIAL_SAMPLES

    @property
    def samples(self) -> float:
        return float(self._counts.sum())

    def blur_of(self, microscope: Microscope, depths: int | None) -> Array:
        return microscope.matrices(np.append(0, self.frequencies), self.planes, self.sources, depths)[1:]

    def first_specimen(self, blur: Array, specimen: Array) -> tuple[float, Array]:
        """A slope and the log power of each source plane, from where fine detail shows and how strong it is."""
        fine = self._signal[self.frequencies <= self.edge][-DENSE_RINGS - 1 :][: DENSE_RINGS - 1]
        profile = ndimage.gaussian_filter1d((fine / (fine.mean(1, keepdims=True) + 1e-3)).mean(0), 0.7) + 1e-9
        profile = np.interp(self.sources, self.planes, (profile / profile.max()).clip(0.02))
        weighted = blur * np.sqrt(profile, dtype=np.float32)
        expected = np.einsum("rzn,rzn->r", weighted @ self._between(self._spectra(specimen)[0]), weighted)
        is_clear = self.frequencies <= max(0.8 * self.edge, self.frequencies[1])
        lacking = np.log((self._signal.sum(1) + 1e-3) / (expected + 1e-30))[is_clear]
        logs = np.log(3 * self.frequencies[is_clear] / self.edge)
        slope = float(np.clip(specimen[0] - np.polyfit(logs, lacking, 1)[0], 0, 4.5))
        return slope, np.log(profile) + np.percentile(lacking + (slope - specimen[0]) * logs, 70)

    def at(self, blur: Array, specimen: Array, powers: Array) -> Point:
        """`blur` is by ring, plane and source. `specimen` holds the values named in `SPECIMEN`, and `powers` logs."""
        spectra, roots, noise = self._spectra(specimen), np.exp(powers / 2).astype(np.float32), np.exp(specimen[-1])
        weighted = blur * roots
        shown = self._between(spectra[0]) @ weighted.mT
        model = (weighted @ shown).astype(float)
        diagonal = np.einsum("rzz->rz", model)
        diagonal += self._stray + 2e-6 * diagonal.sum(1, keepdims=True)  # the second covers float32's rounding
        lower = np.linalg.cholesky(model + noise * self._noise)
        whitening = np.array([lapack.dtrtri(each, lower=1)[0] for each in lower], np.float32)
        whitened = whitening @ self._seen @ whitening.mT
        costs = np.log(np.einsum("rzz->rz", lower)).sum(1) + np.einsum("rzz->r", whitened, dtype=float) / 2
        return Point(float(self._counts @ costs), blur, roots, noise, spectra, shown, whitening, whitened)

    def slopes(self, point: Point, changes: list[Array]) -> tuple[Array, Array]:
        """The gradient of the cost and its Fisher information: by each change of the blur, the specimen, the powers."""
        whitening, weights = point.whitening, np.sqrt(self._counts / 2, dtype=np.float32)[:, None, None]
        blur, shown = whitening @ (point.blur * point.roots), point.shown @ whitening.mT
        halves = [whitening @ (change * point.roots) @ shown for change in changes]
        halves += [blur @ self._between(each / 2) @ blur.mT for each in point.spectra[1:]]
        halves.append(whitening @ (point.noise * self._noise / 2).astype(np.float32) @ whitening.mT)
        dense = np.array([(half + half.mT) * weights for half in halves])
        error = (np.eye(blur.shape[1], dtype=np.float32) - point.whitened) * weights
        flat, blur = dense.reshape(len(dense), -1), blur * weights
        # A plane's power changes the model by a symmetric pair of outer products, whose sums are known in closed form.
        mixed = np.array([np.einsum("rnz,rzn->n", shown @ each, blur) for each in (*dense, error)])
        crossed = shown @ blur
        own = ((blur.mT @ blur) * (shown @ shown.mT) + crossed * crossed.mT).sum(0) / 2
        gradient = np.concatenate([flat @ error.ravel(), mixed[-1]])
        return gradient.astype(float), np.block([[flat @ flat.T, mixed[:-1]], [mixed[:-1].T, own]]).astype(float)

    def _spectra(self, specimen: Array) -> list[Array]:
        """The power by ring and axial frequency, and then its derivative by each value but the noise."""
        slope, grains, size, stretch, _ = specimen
        axial = (self._axial / np.exp(stretch)) ** 2
        squared = self.frequencies[:, None] ** 2 + axial
        logs, fading = np.log(3 * np.sqrt(squared) / self.edge), np.exp(-4 * np.pi**2 * size * squared)
        steep, flat = np.exp(-slope * logs) * fading, np.exp(grains) * fading
        by_size = -4 * np.pi**2 * (steep + flat)
        return [
            steep + flat,
            -logs * steep,
            flat,
            by_size * squared,
            (slope * steep / squared - 2 * size * by_size) * axial,
        ]

    def _between(self, spectrum: Array) -> Array:
        """The covariance between source planes, for each ring."""
        return np.take((spectrum @ self._cosines).astype(np.float32), self._lags, 1)


def _noise(covariance: Covariance) -> Array:
    """Between planes. Each has its own strength."""
    own = covariance.noise.diagonal()
    sizes = np.sqrt(own + 1e-3 * own.mean() + 1e-9 * covariance.power.mean())
    return np.outer(sizes, sizes) * correlation_matrix(covariance.correlations, np.flatnonzero(covariance.is_known))


def _last_with_signal(tops: Array, counts: Array, planes: int) -> int:
    """The last ring whose largest eigenvalue is beyond chance.

    Where the noise is all in a few places, the samples count for less. The outermost rings show by how much.
    """
    chance = (1 + np.sqrt(planes / counts)) ** 2 - 1
    excess = (tops - 1) / chance
    clear = np.flatnonzero(tops > 1.1 + 1.5 * chance * np.clip(excess[-NOISE_RINGS - 1 : -1].max(), 1, 6))
    return int(min(max([2, *clear]), len(tops) - NOISE_RINGS))
