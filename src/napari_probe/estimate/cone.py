"""How deep a widefield cone reaches. In theory it has no end; in a real stack scattering and stops may give it one."""

import numpy as np

from ..arrays import Array, Mapper
from ..psf.kernels import trimmed
from ..scene import Camera
from .pilot import Pilot

DEPTHS = (12, 16, 22)  # in planes: what is tried besides the whole cone
PILOT_BINS = 15_000
PILOT_STEPS = 50  # with fewer, the haze of a deep cone is not yet explained, and that counts against it
REFUTED = 2.5  # times the least misfit
PERFECT = 0.5  # a lower misfit only shows that noise was fitted


def deepest_cone(kernel: Array, patch: Array, camera: Camera, mapper: Mapper) -> Array:
    """The kernel, cut off at the greatest depth that the dark places of the patch allow."""
    distances = np.abs(np.arange(len(kernel)) - len(kernel) // 2)[:, None, None]
    cones = [trimmed(kernel * ((depth + 2 - distances) / 3).clip(0, 1)) for depth in DEPTHS if depth < distances.max()]
    if not cones:
        return kernel
    cones.append(kernel)
    lateral = max(2, round(np.sqrt(patch.size / 2 / PILOT_BINS)))
    pilot = Pilot(patch, (2, lateral, lateral), camera, camera.floor(kernel), kernel)

    def misfit(cone: Array) -> float:
        blur = pilot.transfer(cone)
        return pilot.misfit(pilot.expected(pilot.restore(blur, PILOT_STEPS), blur))

    misfits = np.array(mapper(misfit, cones))
    return cones[np.flatnonzero(misfits <= REFUTED * max(misfits.min(), PERFECT))[-1]]
