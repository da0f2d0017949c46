"""The blind fit of a whole microscope: each kind by itself, and then their blend by evidence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ...numerics.arrays import Array, Mapper
from ...psf.diffraction import Objective
from ...psf.family import Sampling
from ...psf.microscope import Microscope
from .covariance import Covariance
from .likelihood import Likelihood
from .physics import LENS, USUAL_SAMPLES, Physics, microscope_of, values_of
from .scoring import RANGES, Hypothesis, Trial, Values

# The share of the signal that may go unexplained: in the first steps, and afterwards. More forgives a poor start, and
# tells the kinds apart less well.
LENIENT, STRICT = 0.05, 2e-3
WARY, TRUSTING = 0.2, 0.04  # the error of the specimen's model. The second is more exact, and more easily misled
STEPS = 3  # of each stage of the fit; more compare the kinds more fairly, and take longer
LEAST_LEAK = 0.005  # in a blend, a kind without any counts as having this much
# In log likelihood for each sample: a lead that is a near tie, and one beyond which a kind is given up.
TIE, HOPELESS = 0.005, 0.15
HAZE = ("leak", "sheet", "tails")
BORDER = 6  # pixels; more forgives small crops more, and fits them less closely


@dataclass(frozen=True, eq=False)
class MicroscopeFit:
    """`values`, `powers` and the `misfit` of a sample are those of the likeliest kind. A later fit starts there.

    A `refit` `is_likelier` than its start, or else only about as likely.
    """

    microscope: Microscope
    covariance: Covariance
    values: Values
    powers: Array
    misfit: float
    is_likelier: bool = True


def fit_microscope(
    covariance: Covariance, sampling: Sampling, leads: dict[str, float], mapper: Mapper
) -> MicroscopeFit:
    """Of the kinds in `leads`, each of which is favoured by so much log likelihood for each sample."""
    lenient, strict = (Likelihood(covariance, stray, WARY) for stray in (LENIENT, strict_stray(sampling)))

    def begun(kind: str) -> Trial:
        physics = Physics(lenient, sampling, kind)
        return Trial(lenient, physics.hypothesis, physics.start(), None).advanced(STEPS)

    def held_strictly(trial: Trial) -> Trial:
        hypothesis = Physics(strict, sampling, trial.hypothesis.kind).hypothesis
        return Trial(strict, hypothesis, trial.values, trial.powers).advanced(STEPS)

    def lag(trial: Trial) -> float:
        return _cost(trial) - leads[trial.hypothesis.kind] * max(1, USUAL_SAMPLES / strict.samples)

    def leaders(trials: list[Trial], margin: float) -> list[Trial]:
        """One that is still gaining may catch up."""
        least = min(map(lag, trials)) + margin
        return sorted((each for each in trials if lag(each) - 2 * STEPS * each.gain / strict.samples <= least), key=lag)

    trials = mapper(held_strictly, leaders(mapper(begun, leads), HOPELESS))
    trials = leaders([each for pair in mapper(_finished, leaders(trials, HOPELESS / 3)) for each in pair], 5 * TIE)
    microscopes = [microscope_of(each.hypothesis.kind, each.values) for each in trials]
    return _fit_of(_blended(microscopes, special.softmax([-lag(each) / TIE for each in trials])), trials[0], covariance)


def strict_stray(sampling: Sampling) -> float:
    """In a small crop much light crosses the border, and no model holds closely."""
    return min(max(STRICT, (BORDER / min(sampling.shape[1:])) ** 2), LENIENT)


def refit(fitted: MicroscopeFit, sampling: Sampling) -> MicroscopeFit:
    """The lens again, with all the depths and the trust in the specimen's model that the first fit did without.

    The haze stays as it is, since a spectrum cannot tell it from the specimen. So do the Zernike terms, which are the
    output's to show; the contrast that they cost is allowed for.
    """
    start, likelihood = fitted.microscope, Likelihood(fitted.covariance, strict_stray(sampling), TRUSTING)
    physics = Physics(likelihood, sampling, start.kind, None)
    free = tuple(name for name in physics.hypothesis.free if name not in HAZE + ("spherical",) * bool(start.zernikes))
    values = fitted.values | values_of(start.seen_from(fitted.covariance.middle), free)
    hypothesis = with_contrast_of(start, physics, free)
    blur = hypothesis.blur(values)
    held = Trial(likelihood, replace(hypothesis, free=(), blur=lambda _: blur), values, fitted.powers).advanced(STEPS)
    trial = Trial(likelihood, hypothesis, held.values, held.powers).advanced(2 * STEPS)
    found = replace(microscope_of(start.kind, trial.values), zernikes=start.zernikes, shear=start.shear)
    return replace(_fit_of(found, trial, fitted.covariance), is_likelier=_cost(trial) < _cost(held) - TIE / 2)


def with_contrast_of(microscope: Microscope, physics: Physics, free: tuple[str, ...]) -> Hypothesis:
    """The hypothesis of `physics`, with the contrast that the Zernike terms of this microscope leave."""
    plain, lateral = physics.hypothesis, physics.likelihood.frequencies * microscope.radius

    def blur(values: Values) -> Array:
        return plain.blur(values) * microscope.pupil.contrast(lateral / values["radius"])[:, None, None]

    return replace(plain, free=free, blur=blur if microscope.zernikes else plain.blur)


def _fit_of(microscope: Microscope, trial: Trial, covariance: Covariance) -> MicroscopeFit:
    microscope = replace(microscope, origin=covariance.middle, span=float(covariance.sums.shape[-1]))
    return MicroscopeFit(microscope, covariance, trial.values, trial.powers, trial.misfit / trial.likelihood.samples)


def _cost(trial: Trial) -> float:
    return trial.cost / trial.likelihood.samples


def _blended(microscopes: list[Microscope], shares: Array) -> Microscope:
    """So that a near tie cannot flip the result. Their haze has a geometric mean: in doubt, less is removed."""
    if len(microscopes) == 1:
        return microscopes[0]
    means: dict[str, Any] = {
        name: float(shares @ [getattr(each, name) for each in microscopes])
        for name in (*LENS, "step", "apodization", "pinhole", "sheet_share")
    }
    leak = float(np.exp(shares @ np.log([max(each.leak, LEAST_LEAK) for each in microscopes])))
    sheet = max(microscopes, key=lambda each: each.sheet_share)
    scanned = float(shares @ [1 - each.leak - each.sheet_share for each in microscopes])
    means["sheet_share"] *= (1 - leak) / (means["sheet_share"] + scanned or 1)
    return replace(microscopes[0], leak=leak, sheet=sheet.sheet, tails=sheet.tails, **means)


def _finished(trial: Trial) -> list[Trial]:
    """With its mirror image along Z, which is about as likely in a specimen that fills the stack."""
    values = trial.advanced(2 * STEPS).values
    mirrored = values | {"spherical": -values["spherical"], "index_ratio": _opposite_ratio(values)}
    twin = Trial(trial.likelihood, trial.hypothesis, mirrored, trial.powers)
    return [trial, twin.advanced(STEPS)] if _cost(twin) < _cost(trial) + 2 * HOPELESS else [trial]


def _opposite_ratio(values: Values) -> float:
    """The index ratio under which the aberration changes as fast with depth, the other way."""
    ratios = np.linspace(*RANGES["index_ratio"][:2], 31)
    own, *rates = (Objective(values["sine"], ratio).aberration_rate for ratio in (values["index_ratio"], *ratios))
    return float(ratios[np.abs(np.add(rates, own)).argmin()])
