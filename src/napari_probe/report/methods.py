"""A paragraph for the methods section of a paper, with the values of one run."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

from ..model.recording import Recording
from ..model.settings import Settings, as_tuple
from ..optics import MODALITIES, Optics
from ..restore.base import SMOOTHEST
from ..restore.richardson_lucy import RichardsonLucy, steps_for
from ..results import Iteration, Report

PSFS = {"measured": "the supplied point spread function (PSF)", "freeform": "a free-form point spread function (PSF)"}
FAMILIES = {"gaussian": "Gaussian", "sted": "STED", "widefield": "diffraction-limited"}
RESTORERS = {
    "constrained": "non-negative, noise-weighted deconvolution with an adaptive roughness prior",
    "richardson-lucy": "accelerated Richardson-Lucy deconvolution",
    "tv": "total-variation deconvolution",
    "wiener": "a Wiener filter",
    "inverse": "a regularized inverse filter",
}


def methods(recording: Recording, settings: Settings, iterations: Sequence[Iteration]) -> str:
    program = f"napari-probe {version('napari-probe')}"
    if not iterations:
        return f"{program} found no blur to remove, and the image was not deconvolved."
    steps = recording.voxel_size
    size = (
        f" ({'voxel' if len(steps) == 3 else 'pixel'} size {_lengths(steps, recording.space, 'µm')})" if steps else ""
    )
    sentences = [
        f"Images{size} were deconvolved with {program}, which is based on progressive removal of blur residual "
        "(PROBE; Zon, Hanocka and Kiryati 2017, arXiv:1702.01315)."
    ]
    for channel, report in enumerate(iterations[-1].reports):
        name = recording.channel_name(channel) if "C" in recording.axes else ""
        history = [each.reports[channel] for each in iterations]
        optics = recording.optics[channel] if recording.optics else Optics()
        sentences += _of_channel(name, history, optics, recording.space, settings)
        sentences += report.repairs
    return " ".join([*sentences, "The summed intensity of each frame was preserved, after any repairs."])


def _of_channel(name: str, history: list[Report], optics: Optics, space: str, settings: Settings) -> Iterator[str]:
    first, last = history[0], history[-1]
    if first.blur == "none":
        yield f"{name[:1].upper()}{name[1:]} was not deconvolved."
        return
    is_stack = sum(map(bool, last.fwhm_px)) == 3
    family = last.blur if is_stack and last.blur in MODALITIES else FAMILIES.get(last.blur, last.blur)
    psf = PSFS.get(last.blur, f"a {family} point spread function (PSF)")
    where = " for each region of a grid" * bool(settings.psf_grid) + " from a marked region" * bool(
        settings.estimate_in
    )
    origin = "was used" if last.blur == "measured" else f"was estimated blindly{where or ' from the image'}"
    found = [f"FWHM {_lengths(last.fwhm_um or last.fwhm_px, space, 'µm' if last.fwhm_um else 'px')}"]
    found += [f"effective NA {last.parameters['effective_na']:.2f}"] if "effective_na" in last.parameters else []
    stated = f", starting from the stated {words}" if last.blur != "measured" and (words := _stated(optics)) else ""
    sentence = f"{f'for {name}, ' * bool(name)}{psf} {origin}{stated} ({'; '.join(found)})."
    yield sentence[0].upper() + sentence[1:]
    strengths, is_filter = as_tuple(settings.regularization), first.restorer in ("inverse", "wiener")
    strength = ", ".join(
        f"{each:.2g}" for each in strengths or [first.regularization if is_filter else last.regularization]
    )
    choices = [f"regularization {strength}{', set from the image' * (not strengths)}"]
    choices += [f"sharpness {settings.sharpness:+g}"] if settings.sharpness else []
    if last.restorer == RichardsonLucy.name:
        steps = steps_for(last.regularization * SMOOTHEST ** -(settings.sharpness or 0))
        choices.append(f"{steps} step{'s' * (steps > 1)}")
    count = f"{len(history)} iteration{'s' * (len(history) > 1)} of PROBE"
    yield f"It was removed by {RESTORERS.get(first.restorer, first.restorer)} ({'; '.join(choices)}) in {count}."


def _stated(optics: Optics) -> str:
    forms = {
        "modality": "{} microscope",
        "na": "NA {:.3g}",
        "wavelength_nm": "emission {:.0f} nm",
        "immersion_index": "immersion index {:.4g}",
        "specimen_index": "specimen index {:.4g}",
    }
    return ", ".join(form.format(value) for name, form in forms.items() if (value := getattr(optics, name)))


def _lengths(values: Sequence[float], space: str, unit: str) -> str:
    known = {axis: value for axis, value in zip(space, values, strict=True) if value}
    return f"{' × '.join(f'{value:.3g}' for value in known.values())} {unit} in {', '.join(known)}"
