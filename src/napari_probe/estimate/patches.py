"""How much a patch has to tell."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..numerics.arrays import SIDES, Array, Region, Shape, filled
from ..numerics.scales import binned
from .whitening import with_white_noise

# Pixels of a plane; averaged over this, the darkest place is no longer just the unluckiest. More misses narrow dark
# gaps.
DARK_WINDOW = 12
CHANCE = 3.0  # times its noise: a small place that is darker by more than this counts too
SPIKE = 10  # times its brightest neighbour: no optics draw a point that sharp. Less removes real spots
# Times the spread. Noise, and texture that fills the field, reach about 2. Less takes texture for objects.
OUTSTANDING = 5.0
ALIKE = 0.5  # a correlation. Colours below it are dyes; more takes vivid photographs for fluorescence
OUTSHINES = 4.0  # times the next brightest object; less hides bodies that are only the brightest
ONE_SIDED = 2.5  # the ratio of the two tails; more counts more images as signed, and fewer as dark on bright
DETAIL_WINDOW = 3  # voxels; averaged over this, noise no longer passes for detail. More hides fine detail too


@dataclass(frozen=True)
class Glance:
    """A quick look at a patch.

    Attributes
    ----------
    detail, noise
        The mean steepness beyond that of the noise, and that of the noise.
    tails, spread
        How far the darkest and the brightest voxels lie from the median, and the width of the middle half.
    has_emitters
        Whether what changes with the focus is bright on dark. Then any dark spots are dust, which is in all planes.
    """

    detail: float
    noise: float
    has_detail: bool
    darkest: float
    tails: tuple[float, float]
    spread: float
    has_emitters: bool

    @property
    def is_signed(self) -> bool:
        """Whether objects are both darker and brighter than an even ground, as in DIC and phase contrast."""
        is_two_sided = min(self.tails) > max(OUTSTANDING * self.spread, max(self.tails) / ONE_SIDED)
        return is_two_sided and not self.has_emitters

    @property
    def is_dark_on_bright(self) -> bool:
        is_dark = self.tails[0] > max(OUTSTANDING / 2 * self.spread, ONE_SIDED * self.tails[1])
        return is_dark and not self.has_emitters


def patch_of(block: Array) -> Array:
    """What estimates see of a block: one sample, without spikes, and in a stack with white noise."""
    patch = despiked(grey(block))
    return with_white_noise(patch) if patch.ndim == 3 else patch


def grey(block: Array) -> Array:
    return block[0] if len(block) == 1 else _lit(block).mean(0)


def holds_dyes(block: Array) -> bool:
    """Whether the colours of an RGB block show different things, or some nothing. In a photograph they are alike."""
    lit = np.array([_averaged(sample).ravel() for sample in _lit(block)])
    return len(lit) < len(block) or (lit.std(1).all() and bool(np.corrcoef(lit).min() < ALIKE))


def _lit(block: Array) -> Array:
    """Without the colours that an export left empty."""
    if len(block) == 1:
        return block
    is_lit = [np.fmax.reduce(sample, None) > np.fmin.reduce(sample, None) for sample in block]
    return block[is_lit] if any(is_lit) else block


def glance(block: Array) -> Glance | None:
    """None for a block with no known voxel."""
    known = 1 - np.isnan(block).mean()
    if not known:
        return None
    window = tuple(min(DARK_WINDOW, n) for n in block.shape[-2:])
    patch = filled(grey(block))
    coarse, some = (
        _averaged(patch),
        patch.reshape(-1, *patch.shape[-2:])[:: len(patch) // 4 + 1 if patch.ndim == 3 else 1],
    )
    noise = float(
        np.abs(np.diff(np.diff(some, 2), 2, -2)).mean() / np.sqrt(36 * patch.size / coarse.size) * np.pi / np.sqrt(8)
    )
    darkest = min(
        min(np.percentile(binned(each, window), 1), np.percentile(_averaged(each), 0.1) + CHANCE * noise)
        for each in map(filled, _lit(block))
    )
    lowest, low, middle, high, highest = np.percentile(coarse, [0.2, 25, 50, 75, 99.8]).tolist()
    change = coarse - np.median(coarse, 0) if patch.ndim == 3 else np.zeros(1)
    tails, has_emitters = (middle - lowest, highest - middle), bool(change.max() > -ONE_SIDED * change.min())
    if has_emitters and tails[0] > ONE_SIDED * tails[1]:  # the shadows of dust are no detail
        coarse = change
    steepness = float(_steepness(coarse).mean())
    detail = float(known * np.sqrt(max(steepness**2 - noise**2, (noise / 10) ** 2)))
    has_detail = bool(steepness > noise * (1.1 + 2 * CHANCE / np.sqrt(coarse.size)))
    return Glance(detail, noise, has_detail, float(darkest), tails, high - low, has_emitters)


def despiked(patch: Array) -> Array:
    """The patch with its hot pixels and cosmic rays marked as missing. They are sharp, and would hide any blur."""
    inner, sample = patch[..., 1:-1, 1:-1], patch[..., ::3, ::3]
    if np.isnan(sample).all():
        return patch
    dark, usual, bright = np.nanpercentile(sample, [2, 50, 99.5])
    *planes, rows, columns = np.nonzero(inner > bright + (usual - dark))
    beside = np.max([patch[(*planes, rows + 1 + dy, columns + 1 + dx)] for dy, dx in SIDES], axis=0)
    is_hot = inner[(*planes, rows, columns)] - usual > SPIKE * np.maximum(beside - usual, usual - dark)
    if not is_hot.any() or dark == usual:  # without noise, a lone point may well be the specimen
        return patch
    patch = patch.copy()
    patch[..., 1:-1, 1:-1][tuple(index[is_hot] for index in (*planes, rows, columns))] = np.nan
    return patch


def without_glare(patch: Array) -> Array:
    """The patch with a body that outshines many others marked as missing, or the spectrum would be that body's."""
    light = _averaged(patch)
    light = light - np.median(light)
    labels = ndimage.label(light > light.max() / (4 * OUTSHINES))[0]
    is_body = ndimage.binary_dilation(labels == labels.flat[light.argmax()], np.ones((3,) * light.ndim))
    if is_body.mean() > 0.1 or (rest := np.where(is_body, 0, light)).max() > light.max() / OUTSHINES:
        return patch
    noise = np.median(np.abs(np.diff(light)))
    if ndimage.label(rest > max(rest.max() / 3, 20 * noise))[1] < 10:
        return patch
    places = (np.minimum(np.arange(n) // DETAIL_WINDOW, m - 1) for n, m in zip(patch.shape, light.shape, strict=True))
    return np.where(is_body[np.ix_(*places)], np.float32(np.nan), patch)


def busiest_region(patch: Array, size: Shape) -> Region:
    """The region of at most `size` with the most detail, and best with that detail clear of its border."""
    size = tuple(np.minimum(size, patch.shape).tolist())
    detail = ndimage.gaussian_filter(_steepness(_averaged(patch)), np.divide(size, 4 * DETAIL_WINDOW), mode="constant")
    middle = (np.array(np.unravel_index(detail.argmax(), detail.shape)) + 0.5) * DETAIL_WINDOW
    starts = (middle - np.divide(size, 2)).clip(0, np.subtract(patch.shape, size)).astype(int).tolist()
    return tuple(slice(start, start + n) for start, n in zip(starts, size, strict=True))


def _steepness(image: Array) -> Array:
    return np.hypot(*np.gradient(image, axis=(-2, -1)))


def _averaged(patch: Array) -> Array:
    """Without gaps, and in bins of `DETAIL_WINDOW`."""
    return binned(filled(patch), tuple(min(DETAIL_WINDOW, n) for n in patch.shape))
