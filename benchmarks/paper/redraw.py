#!/usr/bin/env python3
"""Redraw the evidence of Zon, Hanocka and Kiryati 2017 with this code, and print its figures.

python benchmarks/paper/redraw.py --data DIR      all six; without the data folder, the first four
"""

import argparse
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from references import MumfordShah, hyper_laplacian
from scipy import fft, ndimage
from skimage import data
from skimage.metrics import structural_similarity
from skimage.registration import phase_cross_correlation

from napari_probe import deblur, iterate, theory
from napari_probe.psf.kernels import resized

sys.path.insert(0, str(Path(__file__).parents[1] / "scoreboard"))
import cases

IMAGE, SIGMA = data.camera() / 255, 2.0
KERNEL = cases.gaussian_kernel((SIGMA, SIGMA))
SPECTRUM = np.abs(fft.fft2(IMAGE)) ** 2 / IMAGE.size
TRANSFER = fft.fft2(fft.ifftshift(resized(KERNEL, (513, 513))[:-1, :-1])).real
FILTER_C, MUMFORD_SHAH_C = 0.02, 0.012


def psnr(image: np.ndarray, truth: np.ndarray = IMAGE) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def real_psnr(noise: float, c: float, iterations: int) -> list[float]:
    """Of the input and each iteration, blind, on the image that the oracle gets."""
    blurred = theory.simulate(IMAGE, KERNEL, noise, c, 0)[0]
    result = deblur(blurred, blur="gaussian", restorer="inverse", regularization=c, iterations=iterations)
    return [psnr(image) for image in (blurred, *(each.image for each in result.iterations))]


def transfer_functions() -> plt.Figure:
    figure, axes = plt.subplot_mosaic("aaabbb;012345", figsize=(10, 5), height_ratios=(3, 2))
    frequency = np.linspace(0, 0.35, 700)
    gaussian = np.exp(-2 * (np.pi * SIGMA * frequency) ** 2)
    for count in (0, 1, 2, 3, 5):
        axes["a"].plot(frequency, theory.oracle_residual(gaussian, 0.01, count), label=f"iteration {count}")
    for c in (0.1, 0.01, 1e-3, 1e-4):
        axes["b"].plot(frequency, theory.oracle_residual(gaussian, c, 100), label=f"C = {c:g}")
    for name, title in (("a", "A Gaussian's residual at C = 0.01"), ("b", "Its limit for falling C")):
        axes[name].set(title=title, xlabel="cycles a pixel")
        axes[name].legend()
    for count in range(6):
        rows = [theory.oracle_residual(np.linspace(0, 1, 200), c, count) for c in np.linspace(0.001, 0.3, 200)]
        axes[str(count)].imshow(
            np.transpose(rows), origin="lower", extent=(0, 0.3, 0, 1), aspect="auto", vmin=0, vmax=1
        )
        axes[str(count)].set(title=f"iteration {count}", xlabel="C", ylabel="" if count else "H")
    return figure


def psnr_by_iteration() -> plt.Figure:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3), sharey=True)
    for axis, noise, c in zip(axes, (0.001, 0.004), (0.02, 0.02), strict=True):
        curves = {
            "predicted": theory.predicted_psnr(TRANSFER, SPECTRUM, noise**2, c, 3, keep_light=True),
            "simulated": [psnr(each) for each in theory.simulate(IMAGE, KERNEL, noise, c, 3, keep_light=True)],
            "real": real_psnr(noise, c, 3),
        }
        for (name, values), style in zip(curves.items(), ("-", "x", "o--"), strict=True):
            axis.plot(values, style, label=name)
            print(f"noise {noise}, {name}: {np.round(values, 2)}")
        axis.set(title=f"noise {noise}, C = {c}", xlabel="iteration", ylabel="PSNR (dB)", xticks=range(4))
    axes[0].legend()
    return figure


def second_boost() -> plt.Figure:
    figure, axis = plt.subplots(figsize=(7, 3.2))
    dense, sparse = np.geomspace(1e-3, 0.2, 30), np.geomspace(1e-3, 0.2, 6)
    for noise in (0.001, 0.003, 0.01):
        predicted = [
            np.diff(theory.predicted_psnr(TRANSFER, SPECTRUM, noise**2, c, 2, keep_light=True))[1] for c in dense
        ]
        real = [np.diff(real_psnr(noise, c, 2))[1] for c in sparse.tolist()]
        (line,) = axis.semilogx(dense, predicted, label=f"noise {noise}")
        axis.semilogx(sparse, real, "o", color=line.get_color())
        print(f"boost at noise {noise}: predicted up to {max(predicted):.2f} dB, real {np.round(real, 2)}")
    axis.set(xlabel="C", ylabel="boost (dB)", ylim=(-2, 2), title="Iteration 2: predicted (lines) and real (dots)")
    axis.legend()
    return figure


def colour_photograph() -> plt.Figure:
    case = cases.photo_case(
        "", data.astronaut() / 255, cases.gaussian_kernel((1.5, 1.5)), 0.001, np.random.default_rng(0)
    )
    steps = deblur(case.blurred, restorer="inverse", regularization=0.05, iterations=3).iterations
    figure, axes = plt.subplots(2, 4, figsize=(10, 4.2), height_ratios=(2, 1))
    for axis, image in zip(axes[0], (case.blurred, *(each.image for each in steps)), strict=True):
        axis.imshow(image[20:220, 110:310].clip(0, 1))
        axis.set_title(f"{case.score(image):.2f} dB")
        print(f"portrait: {case.score(image):.2f} dB")
    for axis, step in zip(axes[1, 1:], steps, strict=True):
        axis.imshow(resized(step.kernel, (15, 15)), cmap="RdBu_r", vmin=-0.07, vmax=0.07)
        axis.set_title(f"width {step.reports[0].residual_width_px:.2f} px")
    for axis in axes.flat:
        axis.axis("off")
    return figure


def ssim(image: np.ndarray, sharp: np.ndarray) -> float:
    shift = phase_cross_correlation(sharp - sharp.mean(), image - image.mean(), upsample_factor=4, normalization=None)[
        0
    ]
    return structural_similarity(ndimage.shift(image, shift)[15:-15, 15:-15], sharp[15:-15, 15:-15], data_range=1)


def passes(case: cases.Case, count: int | None, **options: object) -> list[tuple[float, float, object]]:
    """The score of each iteration, the seconds up to its end, and the iteration."""
    start = time.perf_counter()
    steps = [(time.perf_counter() - start, step) for step in iterate(case.blurred, iterations=count, **options)]
    return [(case.score(step.image), seconds, step) for seconds, step in steps]


def levin(folder: Path) -> plt.Figure:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3), sharey=True)
    methods = {"default": (None, {}), "inverse filter": (3, {"restorer": "inverse", "regularization": FILTER_C})}
    for name, (count, options) in methods.items():
        rows = []
        for case in cases.levin(folder):
            score, seconds, step = passes(case, count, **options)[-1]
            own = {"restorer": step.reports[0].restorer, "regularization": step.reports[0].regularization}
            true = passes(case, count or 1, psf=case.psf, **own)[-1][0]
            reference = case.score(hyper_laplacian(case.blurred.astype(np.float32), case.psf))
            rows.append(
                (
                    score,
                    ssim(step.image, case.sharp),
                    seconds,
                    10 ** ((reference - score) / 10),
                    10 ** ((true - score) / 10),
                )
            )
        print(f"levin, {name}: " + "{:.2f} dB, SSIM {:.3f}, {:.2f} s".format(*np.mean(rows, axis=0)))
        for axis, kind, ratios in zip(axes, ("absolute", "relative"), np.transpose(rows)[3:], strict=True):
            axis.ecdf(ratios, label=name)
            axis.set(xlabel=f"{kind} error ratio", ylabel="share of images")
            print(f"  {kind} ratio: mean {ratios.mean():.2f}, worst {ratios.max():.2f}, {sum(ratios <= 2)} within 2")
    axes[0].legend()
    return figure


def filter_against_mumford_shah(folder: Path) -> plt.Figure:
    figure, axis = plt.subplots(figsize=(7, 3.2))
    for restorer, c in (("inverse", FILTER_C), (MumfordShah.name, MUMFORD_SHAH_C)):
        runs = [passes(case, 3, restorer=restorer, regularization=c) for case in cases.levin(folder)]
        scores, seconds = np.mean([[step[:2] for step in run] for run in runs], axis=0).T
        widths = np.mean([[step[2].reports[0].residual_width_px for step in run] for run in runs], axis=0)
        axis.plot(seconds, scores, "o-", label=restorer)
        print(f"{restorer}: {np.round(scores, 2)} dB after {np.round(seconds, 2)} s, kernels {np.round(widths, 2)} px")
    axis.set(xlabel="seconds, with estimation", ylabel="mean PSNR (dB)", title="Passes 1 to 3 on Levin 2009")
    axis.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder that holds levin/")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs/pictures", metavar="DIR")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    plt.rcParams["figure.constrained_layout.use"] = True
    for draw in (transfer_functions, psnr_by_iteration, second_boost, colour_photograph):
        draw().savefig(args.out / f"{draw.__name__}.png", dpi=85)
    for draw in (levin, filter_against_mumford_shah) if args.data else ():
        draw(args.data).savefig(args.out / f"{draw.__name__}.png", dpi=85)
