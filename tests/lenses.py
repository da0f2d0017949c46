"""What a microscope shows, by other means than the product's: pupils on a square grid, and plain convolution."""

import numpy as np
from scipy import fft, special


def view(scope, specimen):
    """Of a specimen that repeats at its sides. The PSF is computed in three planes, and blended in between."""
    planes, *sides = specimen.shape
    depths, total = np.linspace(-0.5, 0.5, 3 if scope.index_ratio != 1 else 1) * (planes - 1), 0
    source = fft.rfft2(specimen.astype("f4"))
    for node, depth in enumerate(depths):
        weights = np.interp(np.arange(planes) - (planes - 1) / 2, depths, np.eye(len(depths))[node])[:, None, None]
        blur = fft.rfft2(_point(scope, scope.aberration_at(depth * (len(depths) > 1)), planes, sides))
        total = total + fft.fft(source * weights, 3 * planes, 0) * fft.fft(blur, 3 * planes, 0)
    return fft.irfft2(fft.ifft(total, axis=0)[planes - 1 : 2 * planes - 1], sides)


def _point(scope, aberration, planes, sides):
    """With its middle in the corner of each plane."""
    y, x = np.ix_(*(fft.fftfreq(n) for n in sides))
    rho, angle = np.hypot(y / scope.pitch, x) / scope.radius, np.arctan2(y, x)
    inside = rho < 1
    sine, angle = scope.sine * rho[inside], angle[inside]
    outer, inner = np.sqrt(1 - sine**2), np.sqrt(scope.index_ratio**2 - sine**2)
    layer = 1 / (outer + inner)
    layer -= np.polyval(np.polyfit(outer, layer, 1), outer)
    wave, k = np.sqrt(outer) * np.exp(1j * aberration * layer / layer.std()), 2 * np.pi * scope.radius / scope.sine
    radius = rho[inside]
    shapes = {2: 6**0.5 * radius**2, 1: 8**0.5 * (3 * radius**3 - 2 * radius)}  # astigmatism and coma
    terms = [shape * wave(m * angle) for m, shape in shapes.items() for wave in (np.cos, np.sin)]
    uneven = np.exp(1j * sum(size * term for size, term in zip(scope.zernikes, terms, strict=False)))
    s, p = 1 / (inner + outer), 1 / (inner / scope.index_ratio + scope.index_ratio * outer) / scope.index_ratio
    dipoles = [s + p * inner, np.sqrt(2) * p * sine * np.exp(1j * angle), (s - p * inner) * np.exp(2j * angle)]
    trials = np.linspace(-4, 4, 161) * scope.step
    focus = trials[np.abs(np.exp(-1j * k * np.outer(trials, outer)) @ (wave * dipoles[0])).argmax()]
    offsets = np.arange(1 - planes, planes)
    pupils, light = np.zeros((len(offsets), *sides), "c8"), 0
    for dipole in dipoles:
        pupils[:, inside] = wave * uneven * dipole * np.exp(-1j * k * np.outer(focus + scope.step * offsets, outer))
        light = light + np.abs(fft.ifft2(pupils)) ** 2
    light /= light[0].sum()
    disk = (2 * np.pi * 0.61 * scope.pinhole * rho).clip(1e-6)
    spot = light * fft.ifft2(fft.fft2(light) * special.j1(disk) / disk).real
    spread = (offsets[:, None, None] / scope.sheet) ** 2
    lit = scope.leak + scope.sheet_share * (np.exp(-spread) + scope.tails * np.exp(-spread / 12))
    light = light * lit + spot / spot[planes - 1].sum() * (1 - scope.leak - scope.sheet_share)
    return fft.ifft2(fft.fft2(light) * np.sinc(y) * np.sinc(x)).real / light[planes - 1].sum()
