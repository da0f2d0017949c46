"""Non-negative, noise-aware restoration, which is what lets fluorescence recover frequencies that the optics lost."""

import numba
import numpy as np

from ..arrays import Array, Shape, gaussian_transfer, transfer
from ..borders import Domain
from ..cancel import checkpoint
from ..psf.kernels import finest_variance, reach
from .base import Restorer


STEP_RANGE = (25, 60)
STEPS_AT_UNIT_C = 1.5  # n steps with momentum recover about what the inverse filter does at C = (this / n)²
LONGEST_STRIDE = 3.0  # in Richardson-Lucy steps; with momentum near 1, the limit of stability is 4
EDGE_WEIGHT = 0.025  # λ; more flattens texture, less lets dim regions turn grainy
EDGE_SOFTNESS = 0.2  # in square roots of photons: weaker gradients are smoothed as by a quadratic penalty
PEDESTAL_RANGE = (0.003, 0.2)  # of the signal; less trusts dark voxels too much, more makes the steps short
CONE = 10
DARKEST = 1e-4  # of the pedestal: a voxel that fell lower could not come back in time
MARGIN = 1.3  # in kernel radii; at 1 the surroundings of two opposite ends would share all their voxels


class Constrained(Restorer):
    """Minimizes the Poisson deviance of `h * u` plus `λ |∇√u|`, with `u` made of small non-negative spots.

    The steps are those of Richardson and Lucy, with heavy-ball momentum in `log u`. Their lengths follow a fixed
    schedule and not the data, so that all tiles get equally far. Read noise enters as a pedestal under the counts.
    """

    name = "constrained"

    @property
    def steps(self) -> int:
        natural = np.clip(STEPS_AT_UNIT_C / np.sqrt(self.natural_regularization), *STEP_RANGE)
        return int(np.clip(natural / np.sqrt(self.caution), 3, 5 * STEP_RANGE[1]))

    @property
    def floor(self) -> float:
        return self.scene.camera.black if max(reach(self.kernel, 0.25)) > CONE else self.scene.camera.offset

    @property
    def halo(self) -> Shape:
        return tuple(max(radius, min(3 * radius, 40)) + 8 for radius in reach(self.kernel, 0.02))

    def __call__(self, block: Array) -> Array:
        return np.stack([self._solve(sample) for sample in block])

    def _photon_scale(self) -> tuple[float, float]:
        """The value of one photon, and the pedestal in photons, that make the noise Poisson."""
        camera = self.scene.camera
        low, high = (share * camera.signal for share in PEDESTAL_RANGE)
        pedestal = camera.read_noise**2 / max(camera.gain, 1e-9 * camera.signal) - (camera.offset - self.floor)
        pedestal = min(max(pedestal, low), high)
        variance = camera.read_noise**2 + camera.gain * camera.signal + (self.scene.psf_error * camera.signal) ** 2
        photon = variance / (camera.signal + pedestal)
        return photon, pedestal / photon

    def _solve(self, image: Array) -> Array:
        domain = Domain(image.shape, tuple(int(MARGIN * radius) + 2 for radius in reach(self.kernel, 1e-3)))
        photon, pedestal = self._photon_scale()
        counts = ((image - self.floor) / photon + pedestal).clip(0)
        spot = gaussian_transfer(finest_variance(self.kernel), domain.shape)
        blur = transfer(self.kernel, domain.shape) * spot
        mirrored = blur.conj()
        seen = domain.filtered(domain.embedded((~np.isnan(counts)).astype(np.float32)), mirrored)
        gain = 1 / seen.clip(1e-3)
        light = (domain.filtered(domain.embedded(np.nan_to_num(counts - pedestal)), mirrored) * gain).clip(
            0.1 * pedestal
        )
        velocity = np.zeros_like(light)
        weight = EDGE_WEIGHT * np.sqrt(self.caution)
        for step in range(self.steps):
            checkpoint()
            errors = domain.filtered(light, blur)
            _relative_errors(*_volumes(errors, counts), np.float32(pedestal))
            pull = domain.filtered(errors, mirrored)
            momentum, stride = step / (step + 3), 1 + (LONGEST_STRIDE - 1) * step / (step + 4)
            scalars = np.array([pedestal, weight, momentum, stride], np.float32)
            _advance(*_volumes(light, velocity, pull, gain, errors), *scalars)
        return domain.filtered(light, spot)[domain.field].clip(0) * photon + self.floor


def _volumes(*arrays: Array) -> list[Array]:
    return [array.reshape(-1, *array.shape[-2:]) for array in arrays]


_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_fused = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp", "afn", "nsz"})


@_fused
def _relative_errors(expected: Array, counts: Array, pedestal: float) -> None:
    """Overwrite `expected` with `counts / (expected + pedestal) - 1`, and with 0 where there are no counts."""
    depth, height, width = counts.shape
    for z in range(depth):
        for y in range(height):
            row, seen = expected[z, y], counts[z, y]
            for x in range(width):
                error = seen[x] / (max(row[x], _ZERO) + pedestal) - _ONE
                row[x] = error if seen[x] == seen[x] else _ZERO
    expected[depth:] = 0
    expected[:, height:] = 0
    expected[:, :, width:] = 0


@_fused
def _advance(
    light: Array,
    velocity: Array,
    pull: Array,
    gain: Array,
    root: Array,
    pedestal: float,
    weight: float,
    momentum: float,
    stride: float,
) -> None:
    """One step, in place. `pull * gain` is the relative change that the data asks for; `root` is scratch space."""
    depth, height, width = light.shape
    softness, darkest = np.float32(EDGE_SOFTNESS**2), np.float32(DARKEST) * pedestal
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                root[z, y, x] = np.sqrt(light[z, y, x] + pedestal)
    # The flux of the smoothing across each voxel's faces, kept from the previous plane, row and voxel.
    from_plane, from_row = np.zeros((height, width), np.float32), np.zeros(width, np.float32)
    along, smoothing = np.zeros(width + 1, np.float32), np.zeros(width, np.float32)
    for z in range(depth):
        from_row[:] = 0
        for y in range(height):
            here, below, behind = root[z, y], root[z, min(y + 1, height - 1)], root[min(z + 1, depth - 1), y]
            above = from_plane[y]
            for x in range(width - 1):
                along[x + 1] = here[x + 1] - here[x]
            along[width] = 0
            for x in range(width):
                dz, dy, dx = behind[x] - here[x], below[x] - here[x], along[x + 1]
                scale = weight / np.sqrt(softness + dz * dz + dy * dy + dx * dx)
                smoothing[x] = (dz + dy + dx) * scale - above[x] - from_row[x]
                above[x], from_row[x], along[x + 1] = dz * scale, dy * scale, dx * scale
            values, speeds, pulls, gains = light[z, y], velocity[z, y], pull[z, y], gain[z, y]
            for x in range(width):
                change = max(pulls[x] * gains[x] + (smoothing[x] - along[x]) / here[x], np.float32(-0.7))
                # log(1 + change) and exp(speed), by their first Padé approximants
                speed = min(max(momentum * speeds[x] + stride * change / (_ONE + _HALF * change), -_ONE), _ONE)
                value = values[x] * (_ONE + _HALF * speed) / (_ONE - _HALF * speed)
                values[x], speeds[x] = max(value, darkest), speed if value > darkest else _ZERO
