"""The prior of a microscope's fit: what is left to the data, and what physics and the stated optics expect of it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from ...psf.expected import EXCITATION, Belief, expected_radius
from ...psf.family import Sampling
from ...psf.microscope import KINDS, Microscope
from ...psf.widefield import SPOT_VARIANCE
from .likelihood import Likelihood
from .scoring import RANGES, Hypothesis, Values

LENS = ("radius", "sine", "spherical", "index_ratio")
# What each kind leaves to the fit beyond its lens.
FREE = {
    "widefield": ("apodization",),
    "confocal": ("pinhole",),
    "spinning-disk": ("leak",),
    "light-sheet": ("sheet", "tails"),
    "two-photon": (),
}
INDEX_PER_WAVELENGTH = Belief(2.55, 0.15)  # of the immersion, in 1 / µm
# In the same unit, with room for the fit's error; a narrower range catches more wrong voxel sizes, and rejects right
# ones.
POSSIBLE = (0.7, 6.0)
SINE, STEP = Belief(0.85, 0.1), Belief(2.5, 0.5)  # where no voxel size is known
APODIZATION = 0.3  # its spread. Real objectives lose their steepest rays, so their cones fade sooner
DIPPING = Belief(0.83, 0.01)  # the largest sine: beside a sheet's own lens there is no room for a wider cone
DEPTH = Belief(2.8, 0.4)  # the axial FWHM in planes: people choose their Z step by it
# Pixels in µm, and the specimen's index over the immersion's: fine pixels go with oil, and coarse ones with air.
INDEX_RATIOS, RATIO_SPREAD = ((0.15, 0.3), (0.94, 1.25)), 0.07
# The likelihood takes the specimen for Gaussian and is too sure of itself, so the optics' deviations count for more;
# with more, unusual optics are found less well.
FIRMNESS = 3.0
USUAL_SAMPLES = 700  # more samples all err alike, and do not outvote physics; fewer say less against what else is known
GRAIN = 0.3  # the spread of the variance of the specimen's finest structures, in variances of the diffraction spot
STRETCH = 0.3  # the spread of the log of how far the specimen is drawn out along Z
SECTIONING = 0.4  # the spread of the log of what a kind leaves to the fit


@dataclass(frozen=True)
class Physics:
    """`depths` is the number at which a cone is computed, or None for all that it calls for."""

    likelihood: Likelihood
    sampling: Sampling
    kind: str
    depths: int | None = 3

    @property
    def hypothesis(self) -> Hypothesis:
        free = LENS + FREE[self.kind] + (() if self.sampling.aspect else ("step",))
        return Hypothesis(self.kind, free, self._blur, self._deviations)

    def start(self) -> Values:
        """Rather too sharp than too soft: the fit recovers quickly from that side."""
        sampling, beliefs = self.sampling, self._beliefs
        radius = max(beliefs["radius"].usual * bool(sampling.spacing), 0.6 * self.likelihood.edge)
        sine = min(radius / sampling.spacing[-1] / self._index.usual, SINE.usual) if sampling.spacing else SINE.usual
        values = {name: belief.usual for name, belief in beliefs.items()} | {"radius": radius}
        values = {"sine": sine, "step": sampling.aspect or STEP.usual, "spherical": 0.01} | values
        values = values_of(Microscope.of_kind(self.kind, **values), self.hypothesis.free) | {"pitch": sampling.pitch}
        return values | {"slope": 2.5, "grains": -3.0, "size": 0.2, "stretch": np.log(values["step"]), "noise": 0.0}

    @property
    def _index(self) -> Belief:
        colour = EXCITATION if self.kind == "two-photon" else 1
        return INDEX_PER_WAVELENGTH._replace(usual=colour * INDEX_PER_WAVELENGTH.usual)

    @property
    def _beliefs(self) -> dict[str, Belief]:
        optics, spacing = self.sampling.optics, self.sampling.spacing
        radius = expected_radius(self.sampling, self.kind)
        ratio = float(np.interp(spacing[-1], *INDEX_RATIOS)) if spacing else 1.0
        beliefs = {"radius": radius, "index_ratio": Belief(ratio, RATIO_SPREAD)} | ({} if spacing else {"sine": SINE})
        if optics.immersion_index:
            spread = radius.spread / (4 if optics.specimen_index else 1)
            beliefs["index_ratio"] = Belief((optics.specimen_index or 1.39) / optics.immersion_index, spread)
            if optics.na:
                beliefs["sine"] = Belief(optics.na / optics.immersion_index, radius.spread)
        usual = {"pinhole": 1.0} | KINDS[self.kind]
        return beliefs | {name: Belief(usual[name], SECTIONING) for name in FREE[self.kind] if name in usual}

    def _blur(self, values: Values) -> Array:
        return self.likelihood.blur_of(
            microscope_of(self.kind, values), 1 if self.depths and self.kind != "widefield" else self.depths
        )

    def _deviations(self, values: Values) -> list[float]:
        radius, sine, step = values["radius"], values["sine"], values["step"]
        specimen = [
            (values["slope"] - 3) / 0.5,
            (values["grains"] + 3) / 3,
            values["size"] / (GRAIN * (SPOT_VARIANCE / radius**2 + 1)),
            (values["stretch"] - np.log(step)) / STRETCH,
            values["noise"] / 0.3,
        ]
        depth = 1 / np.hypot(
            radius * step * (1 - np.sqrt(1 - sine**2)) / (0.88 * sine), 0.6 * values["sheet_share"] / values["sheet"]
        )
        optics = [values["spherical"], values["apodization"] / APODIZATION, DEPTH.deviation(depth)]
        optics += [belief.deviation(max(values[name], 1e-3)) for name, belief in self._beliefs.items()]
        if self.kind == "light-sheet":
            optics.append(max(0, sine - DIPPING.usual) / DIPPING.spread)
        if spacing := self.sampling.spacing:
            optics.append(self._index.deviation(radius / spacing[-1] / sine))
        firmness = FIRMNESS * np.sqrt(max(1, self.likelihood.samples / USUAL_SAMPLES))
        return specimen + [firmness * each for each in optics]


def microscope_of(kind: str, values: Values) -> Microscope:
    own: dict[str, Any] = {each.name: float(values[each.name]) for each in fields(Microscope) if each.name in values}
    return Microscope(kind=kind, **own)


def is_contradicted(microscope: Microscope, sampling: Sampling) -> bool:
    """Whether the voxel size would need light of a wavelength that no microscope uses."""
    if not sampling.spacing:
        return False
    return not POSSIBLE[0] < microscope.radius / sampling.spacing[-1] / microscope.sine < POSSIBLE[1]


def values_of(microscope: Microscope, free: tuple[str, ...]) -> Values:
    """Those that a fit may start from."""
    values = {each.name: getattr(microscope, each.name) for each in fields(Microscope) if each.type is float}
    del values["origin"], values["span"]
    return values | {name: float(np.clip(values[name], *RANGES[name][:2])) for name in free}
