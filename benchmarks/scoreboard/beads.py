#!/usr/bin/env python3
"""Real fields of beads under strong aberrations: blind, against the PSF that is distilled from the same beads.

python benchmarks/scoreboard/beads.py --data DIR [--pictures DIR]

Each figure is the median over the beads. The bend is how far the middle of a bead's planes strays from its axis, and
the ellipticity is that of its planes, with 0 for a round one. Both weigh a plane by its light.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_probe import deblur, psf_from_beads

FIELDS = {
    "confocal_bent_beads": (0.1, 0.0444, 0.0444),
    "widefield_beads": (0.3, 0.108, 0.108),
    "widefield_astigmatic_beads": (0.1, 0.0635, 0.0635),
}
REACH_UM = np.array([1.8, 0.7, 0.7])  # around a bead
LEVEL = 0.15  # of a bead's peak; what is fainter has no say in its shape


@dataclass(frozen=True)
class Shape:
    peak: float
    bend_nm: float
    ellipticity: float


def beads_of(stack: np.ndarray, spacing: tuple[float, ...]) -> list[tuple[slice, ...]]:
    """The surroundings of each bead that is whole and alone."""
    smooth, radii = ndimage.gaussian_filter(stack - np.median(stack), 1), np.rint(REACH_UM / spacing).astype(int)
    places = peak_local_max(smooth.max(0), 3, 0.2 * smooth.max())
    places = np.column_stack([smooth[:, places[:, 0], places[:, 1]].argmax(0), places])
    is_alone = (np.abs(places[:, None] - places) > 1.5 * radii).any(2).sum(1) == len(places) - 1
    is_whole = ((places >= radii) & (places < stack.shape - radii)).all(1)
    return [tuple(map(slice, at - radii, at + radii + 1)) for at in places[is_alone & is_whole]]


def shape_of(bead: np.ndarray, pixel: float) -> tuple[float, float, float]:
    light = (bead - LEVEL * bead.max()).clip(0)
    labels = ndimage.label(light, np.ones((3, 3, 3)))[0]
    light = light * (labels == labels.flat[light.argmax()])
    light = light[light.any((1, 2))]
    y, x = np.indices(light.shape[1:])
    places, weights = x + 1j * y, light.sum((1, 2))
    middles = (light * places).sum((1, 2)) / weights
    offsets = places - middles[:, None, None]
    bend = np.sqrt(np.average(np.abs(middles - np.average(middles, weights=weights)) ** 2, weights=weights))
    return (
        bead.max(),
        1000 * pixel * bend,
        np.abs((light * offsets**2).sum((1, 2))).sum() / (light * np.abs(offsets) ** 2).sum(),
    )


def measured(stack: np.ndarray, beads: list[tuple[slice, ...]], pixel: float) -> Shape:
    ground = np.median(stack)
    return Shape(*np.median([shape_of(stack[at] - ground, pixel) for at in beads], 0))


def picture(stacks: list[np.ndarray], beads: list[tuple[slice, ...]]) -> Image.Image:
    """The mean bead of each stack in a column: seen along Z, Y and X, under a gamma of one half."""
    means = [np.mean([each[at] for at in beads], 0) - np.median(each) for each in stacks]
    views = [
        [Image.fromarray((255 * np.sqrt(mean.max(axis).clip(0) / mean.max())).astype("u1")) for axis in range(3)]
        for mean in means
    ]
    return Image.fromarray(np.hstack([np.vstack([view.resize((130, 130), 0) for view in each]) for each in views]))


def report(name: str, stack: np.ndarray, pictures: Path | None) -> None:
    spacing = FIELDS[name]
    steps = [np.asarray(each.image) for each in deblur(stack, spacing=spacing).iterations]
    given = np.asarray(deblur(stack, spacing=spacing, psf=psf_from_beads(stack, spacing=spacing)).image)
    stacks = {"input": stack.astype("f4")} | {f"iteration {n}": each for n, each in enumerate(steps, 1)}
    stacks["distilled PSF"], beads = given, beads_of(stacks["input"], spacing)
    shapes = {label: measured(each, beads, spacing[-1]) for label, each in stacks.items()}
    first, *_, last, best = (each.peak for each in shapes.values())
    print(f"{name}, {len(beads)} beads: {(last - first) / (best - first):.0%} of the rise in peak")
    for label, each in shapes.items():
        shape = f"bend {each.bend_nm:3.0f} nm  ellipticity {each.ellipticity:.2f}"
        print(f"  {label:14} peak x{each.peak / first:5.1f}  {shape}", flush=True)
    if pictures:
        picture(list(stacks.values()), beads).save(pictures / f"{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(FIELDS))
    parser.add_argument("--data", type=Path, metavar="DIR", required=True)
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for field in args.names:
        report(field, tifffile.imread(args.data / f"psfs/{field}.tif"), args.pictures)
