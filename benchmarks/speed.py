#!/usr/bin/env python3
"""Speed and memory, each as a ratio of two measurements from one run. Let nothing else use the machine.

python benchmarks/speed.py stacks peer inverse cores memory tiles haze --data DIR
python benchmarks/speed.py deconwolf --data DIR --deconwolf PATH_TO_DW
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import numpy as np
import tifffile
import zarr
from scipy import fft, ndimage
from skimage.restoration import richardson_lucy

from napari_probe import deblur

sys.path.insert(0, str(Path(__file__).parent / "scoreboard"))
import cases
import score

# The child reports its own peak, so that what this process holds does not count.
ZARR_TO_ZARR = """
import json, sys, threading, time, psutil, zarr, napari_probe
peak = 0
def watch():
    global peak
    while True:
        peak = max(peak, psutil.Process().memory_info().rss)
        time.sleep(0.02)
threading.Thread(target=watch, daemon=True).start()
start = time.perf_counter()
napari_probe.deblur(zarr.open(sys.argv[1]), out=sys.argv[2], memory_limit="1GB", **json.loads(sys.argv[3]))
print(time.perf_counter() - start, peak)
"""


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    start = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - start


def stacks(args: argparse.Namespace) -> None:
    """The blind default, against 100 steps of scikit-image's Richardson-Lucy."""
    times = []
    for case in cases.stacks(args.data):
        padded, psf = score.peer_input(case)[:2]
        ours = timed(deblur, case.blurred, spacing=case.spacing)
        times.append((ours, timed(richardson_lucy, padded, psf, num_iter=100, clip=False)))
    ours, theirs = np.mean(times, axis=0)
    print(f"stacks: {ours:.2f} s against {theirs:.1f} s, {theirs / ours:.1f} times faster")


def deconwolf(args: argparse.Namespace) -> None:
    """With the true PSF, against 50 steps of deconwolf on all cores. It is given the image without its offset."""
    rows = []
    for case in cases.stacks(args.data):
        ours = score.run_product(case, true_psf=True)
        with tempfile.TemporaryDirectory() as folder:
            image, psf, out = (str(Path(folder, name)) for name in ("image.tif", "psf.tif", "out.tif"))
            tifffile.imwrite(image, (case.blurred.astype(np.float32) - 100).clip(0), photometric="minisblack")
            tifffile.imwrite(psf, case.psf.astype(np.float32), photometric="minisblack")
            command = [args.deconwolf, "--iter", "50", "--float", "--noplan", "--out", out, image, psf]
            seconds = timed(subprocess.run, command, check=True, capture_output=True)
            rows.append(
                (ours.seconds, ours.after - ours.before, seconds, case.score(tifffile.imread(out)) - ours.before)
            )
    ours, gain, theirs, their_gain = np.mean(rows, axis=0)
    scores = f"{gain:.2f} dB against {their_gain:.2f} dB"
    print(f"deconwolf: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.1f} times faster; {scores}")


def peer(args: argparse.Namespace) -> None:
    for suite in (cases.levin, cases.photos):
        rows = [(score.run_product(case).seconds, score.run_peer(case).seconds) for case in suite(args.data)]
        ours, theirs = np.mean(rows, axis=0)
        print(f"{suite.__name__}: {ours:.2f} s against {theirs:.2f} s, {ours / theirs:.2f} times as long")


def inverse(args: argparse.Namespace) -> None:
    stack, psf = np.tile(_spots((64, 256, 256)), (1, 4, 4)).astype(np.float32), cases.gaussian_kernel((2, 1.5, 1.5))
    pair = _fft_pair(stack)
    ours = min(timed(deblur, stack, psf=psf, restorer="inverse", iterations=1) for _ in range(3))
    print(f"inverse: {ours:.2f} s against {pair:.2f} s, {ours / pair:.1f} times as long")


def cores(args: argparse.Namespace) -> None:
    stack, seconds = tifffile.imread(args.data / "stacks/celegans_fitc.tif"), []
    for count in (1, 2):
        with dask.config.set(num_workers=count):
            seconds.append(timed(deblur, stack, spacing=(0.2, 0.0645, 0.0645)))
    print(f"cores: {seconds[0]:.1f} s on one and {seconds[1]:.1f} s on two, {seconds[0] / seconds[1]:.2f} times faster")
    print(f"cores: {seconds[1] / _fft_pair(stack.astype(np.float32)):.0f} FFT pairs on two")


def memory(args: argparse.Namespace) -> None:
    block, rows = _spots((64, 256, 256)), []
    for rows_of_blocks, columns in ((3, 4), (10, 12)):
        with tempfile.TemporaryDirectory() as folder:
            source, out = Path(folder, "in.zarr"), Path(folder, "out.zarr")
            array = zarr.create_array(
                source, shape=(64, 256 * rows_of_blocks, 256 * columns), chunks=block.shape, dtype="u2"
            )
            for y, x in np.ndindex(rows_of_blocks, columns):
                array.blocks[0, y, x] = block
            command = [sys.executable, "-c", ZARR_TO_ZARR, str(source), str(out), args.options]
            seconds, peak = map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split())
        rows.append((seconds, peak))
        print(
            f"memory: {array.size / 1e6:.0f} million voxels in {seconds:.0f} s, with a peak of {peak / 1e9:.2f} GB",
            flush=True,
        )
    print("memory: {:.1f} times as long, and {:.2f} times the peak".format(*np.divide(rows[1], rows[0])))


def tiles(args: argparse.Namespace) -> None:
    stack_cases, photo_cases = list(cases.stacks(args.data)), list(cases.photos(args.data))
    chosen = (stack_cases[1], stack_cases[10], photo_cases[3], photo_cases[5], next(cases.levin(args.data)))
    for case, size in zip(chosen, ((48, 160, 80), (24, 80, 80), 100, 100, 100), strict=True):
        errors = {}
        for restorer in ("inverse", "wiener", "constrained", "tv"):
            options = {"psf": case.psf, "restorer": restorer, "iterations": 1}
            whole, tiled = deblur(case.blurred, **options).image, deblur(case.blurred, tile_size=size, **options).image
            errors[restorer] = f"{np.abs(whole - tiled).max() / whole.max():.2%}"
        print(f"tiles: {case.name} {errors}", flush=True)


def haze(args: argparse.Namespace) -> None:
    """A real widefield stack in tiles that fit 1 GB, against the whole."""
    stack, options = tifffile.imread(args.data / "stacks/celegans_fitc.tif"), {"spacing": (0.2, 0.0645, 0.0645)}
    whole = deblur(stack, tile_size=stack.shape, **options).image
    with tempfile.TemporaryDirectory() as folder:
        tiled = deblur(stack, memory_limit="1GB", out=Path(folder, "out.zarr"), **options).image
        print(f"haze: {np.abs(whole - np.asarray(tiled)).max() / whole.max():.2%}")


def _fft_pair(stack: np.ndarray) -> float:
    return min(timed(lambda: fft.irfftn(fft.rfftn(stack, workers=2), stack.shape, workers=2)) for _ in range(3))


def _spots(shape: tuple[int, ...]) -> np.ndarray:
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter((rng.random(shape) < 3e-4) * 2e4, (2.2, 1.7, 1.7), mode="wrap")
    return (rng.poisson(light + 5) + 100).astype(np.uint16)


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (stacks, deconwolf, peer, inverse, cores, memory, tiles, haze)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=benchmarks)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the data folder; inverse and memory need none")
    parser.add_argument("--deconwolf", default="dw", metavar="PATH")
    parser.add_argument("--options", default="{}", metavar="JSON", help="further keywords of deblur, for memory")
    args = parser.parse_args()
    deblur(_spots((16, 64, 64)))  # imports and compiles, which is no part of any figure
    deblur(_spots((16, 64, 64))[8], blur="freeform")
    for name in args.benchmarks:
        benchmarks[name](args)
