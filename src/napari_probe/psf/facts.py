"""What a person wants to know of a microscope."""

import numpy as np

from .family import Sampling
from .microscope import Microscope


def facts_of(microscope: Microscope, sampling: Sampling) -> dict[str, float]:
    """With units in the names."""
    optics, spacing, terms = sampling.optics, sampling.spacing, microscope.zernikes
    facts = {"cutoff_per_px": 2 * microscope.radius, "spherical_rad": microscope.aberration_at(np.zeros(1))[0]}
    facts |= {"astigmatism_rad": np.linalg.norm(terms[:2]), "coma_rad": np.linalg.norm(terms[2:4])}
    facts |= {"scattered_share": microscope.scatter, "specimen_over_immersion": microscope.index_ratio}
    if spacing:
        facts |= {"cutoff_per_um": 2 * microscope.radius / spacing[-1], "na_over_index": microscope.sine}
        facts["spherical_rad_per_um"] = microscope.aberration_per_plane / spacing[0]
    if microscope.kind != "two-photon" and (aperture := sampling.aperture(microscope.radius)):
        facts["effective_na"] = aperture
    elif spacing and optics.immersion_index:
        facts["effective_na"] = microscope.sine * optics.immersion_index
    if optics.immersion_index:
        facts["specimen_index"] = microscope.index_ratio * optics.immersion_index
    if microscope.kind in ("confocal", "spinning-disk"):
        facts["pinhole_airy_units"] = microscope.pinhole
    if microscope.kind == "light-sheet":
        unit, step = ("um", spacing[0]) if spacing else ("planes", 1)
        facts[f"sheet_fwhm_{unit}"] = 2 * np.sqrt(np.log(2)) * microscope.sheet * step
    return {name: float(value) for name, value in facts.items()}
