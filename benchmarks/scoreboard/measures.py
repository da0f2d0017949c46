#!/usr/bin/env python3
"""What users measure next, before and after napari_probe.deblur, and in the sharp truth.

python measures.py                  every case of molecules and of nuclei, blind
python measures.py oil/molecules    those whose names hold this text
python measures.py -o iterations=1  any keyword of deblur

found, false    molecules that a peak finder gets, and its other peaks, at the threshold that suits each image best
light           the correlation of the light summed around each molecule with its true weight
dim/bright      the mean of the dimmest nucleus over that of the brightest, each less the background
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from cells import CELLS, CELLS_SEED, SPOTS, SPOTS_SEED, Shot, shots
from scipy import ndimage, spatial
from score import option
from skimage.feature import peak_local_max
from skimage.filters import difference_of_gaussians

SPOT_BAND = (0.7, 2.0)  # the sigmas, in voxels, between which the peak finder looks: above noise, and below the glow
TOLERANCE = 2.0  # voxels between a peak and its molecule
APERTURE, SURROUNDINGS = (3, 3, 3), (5, 11, 11)  # voxels that are summed, and whose median is the background
OUTLINE = 0.1  # of the truth's bright values: where a nucleus ends
SMALLEST_NUCLEUS = 0.2  # of the largest one's volume; smaller pieces are grain, or cut by the border


def detections(image: np.ndarray, places: np.ndarray) -> tuple[int, int]:
    """True and false peaks, at the threshold where the first most outnumber the second. A molecule counts once."""
    peaks = peak_local_max(difference_of_gaussians(image, *SPOT_BAND), num_peaks=3 * len(places))  # brightest first
    distances, nearest = spatial.KDTree(places).query(peaks)
    close = np.flatnonzero(distances <= TOLERANCE)
    is_true = np.isin(np.arange(len(peaks)), close[np.unique(nearest[close], return_index=True)[1]])
    found, false = (np.cumsum([0, *each]) for each in (is_true, ~is_true))
    best = np.argmax(found - false)
    return int(found[best]), int(false[best])


def summed_light(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Around each true place, so that the same molecules count in every image."""

    def box(place: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
        return image[tuple(slice(max(at - n // 2, 0), at + n // 2 + 1) for at, n in zip(place, size, strict=True))]

    return np.array([(box(at, APERTURE) - np.median(box(at, SURROUNDINGS))).sum() for at in places.round().astype(int)])


def molecules(image: np.ndarray, shot: Shot) -> str:
    found, false = detections(image, shot.places)
    light = np.corrcoef(summed_light(image, shot.places), shot.weights)[0, 1]
    return f"found {found:4} of {len(shot.places)}  false {false:4}  light {light:.3f}"


def dim_over_bright(image: np.ndarray, sharp: np.ndarray) -> float:
    """The truth gives the outlines, and says which nuclei are the dimmest and the brightest."""
    smooth = ndimage.gaussian_filter(sharp, (1, 2, 2))
    labels, _ = ndimage.label(smooth > OUTLINE * np.percentile(smooth, 99))
    volumes = np.bincount(labels.ravel())[1:]
    whole = 1 + np.flatnonzero(volumes > SMALLEST_NUCLEUS * volumes.max())
    ranked = whole[np.argsort(ndimage.mean(sharp, labels, whole))]
    dim, bright = ndimage.mean(image, labels, ranked[[0, -1]]) - np.median(image[labels == 0])
    return float(dim / bright)


def nuclei(image: np.ndarray, shot: Shot) -> str:
    return f"dim/bright {dim_over_bright(image, shot.sharp):.3f}"


def report(shot: Shot, measure: Callable[[np.ndarray, Shot], str], **options: Any) -> None:
    from napari_probe import deblur

    after = deblur(shot.blurred, axes="ZYX", spacing=shot.microscope.spacing, **options).image
    print(shot.name)
    for label, image in (("before", shot.blurred), ("after", after), ("truth", shot.sharp)):
        print(f"  {label:7} {measure(np.asarray(image, np.float32), shot)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", nargs="?", default="")
    parser.add_argument("-o", "--option", type=option, action="append", default=[], metavar="NAME=VALUE")
    args = parser.parse_args()
    suites = {molecules: (SPOTS, SPOTS_SEED), nuclei: (CELLS, CELLS_SEED)}
    chosen = [(shot, each) for each, suite in suites.items() for shot in shots(*suite, each.__name__, args.text)]
    if not chosen:
        parser.error(f"no case of molecules or nuclei has {args.text!r} in its name")
    for shot, measure in chosen:
        report(shot, measure, **dict(args.option))
