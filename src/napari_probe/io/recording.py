"""One image of a file, with what the file says of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..optics import MODALITIES, OPTICS_RANGES, Optics

MICROMETRES = {"pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3, "um": 1.0, "µm": 1.0, "μm": 1.0}
MICROMETRES |= {"micron": 1.0, "micrometer": 1.0, "\\u00b5m": 1.0, "mm": 1e3, "millimeter": 1e3, "cm": 1e4}
MICROMETRES |= {"centimeter": 1e4, "in": 25400.0, "inch": 25400.0, "m": 1e6, "meter": 1e6}
STEP_RANGE = (1e-5, 1e4)  # µm; files hold values beyond this where they mean "unknown"
IMMERSION_INDEX = {"sil": 1.406, "oil": 1.518, "water": 1.333, "glyc": 1.45, "air": 1.0, "dry": 1.0}
PRINTED = 25400 / np.array([72, 96, 100, 120, 150, 180, 200, 240, 300, 600])  # µm: the pixels of a default dpi
BY_CHANNEL = {"channels": "", "optics": Optics(), "colours": None, "excitations_nm": None}
UNKNOWN = "?"  # an axis that the file does not name


@dataclass(frozen=True)
class Objective:
    """Its aperture is in `Optics`. `immersion` is the file's own word."""

    model: str | None = None
    magnification: float | None = None
    immersion: str | None = None


@dataclass(frozen=True, eq=False)
class Recording:
    """As a reader makes it, `axes` may hold any letters. `tidied` leaves only those of `TCZYXS`.

    Attributes
    ----------
    levels
        Lazy arrays, the finest first.
    name
        Tells the images of one file apart.
    spacing
        In µm, for the axes whose step is known.
    channels, optics, colours, excitations_nm
        One for each channel, or none. A colour is six hexadecimal digits, as in "00FF00". An unknown entry is None.
    interval_s
        Between time points.
    position
        Of the stage in µm, for those of Z, Y and X that are known.
    modality
        The file's own word for the microscope of its first channel. What follows from it is in `optics`.
    assumed
        A sentence on each thing that the file did not say.
    gaps
        A sentence on each part that is missing from the files. A missing plane is NaN.
    role
        "image", or for the other parts of a result "psf", "kernel" or "iteration".
    psf_note
        The models of a PSF, as `psf_files` writes them.
    """

    levels: tuple[Any, ...]
    axes: str
    name: str = ""
    spacing: Mapping[str, float | None] = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    optics: tuple[Optics, ...] = ()
    modality: str | None = None
    assumed: tuple[str, ...] = ()
    role: str = "image"
    psf_note: str = ""
    colours: tuple[str | None, ...] = ()
    excitations_nm: tuple[float | None, ...] = ()
    objective: Objective = Objective()
    interval_s: float | None = None
    position: Mapping[str, float] = field(default_factory=dict)
    gaps: tuple[str, ...] = ()

    @property
    def data(self) -> Any:
        return self.levels[0]

    @property
    def voxel_size(self) -> tuple[float, ...] | None:
        """As `deblur` takes it: for all the axes of space, or not at all."""
        steps = tuple(step for axis in self.axes if axis in "ZYX" and (step := self.spacing.get(axis)))
        return steps if len(steps) == len(set(self.axes) & set("ZYX")) else None

    def channel_name(self, index: int) -> str:
        return self.channels[index] if self.channels else f"channel {index}"

    def only(self, channels: Sequence[int]) -> "Recording":
        """The metadata of some of its channels."""
        lists = {name: values for name in BY_CHANNEL if len(values := getattr(self, name)) > max(channels)}
        chosen: dict[str, Any] = {name: tuple(values[at] for at in channels) for name, values in lists.items()}
        return replace(self, **chosen)

    def with_channels_of(self, others: Sequence["Recording"]) -> "Recording":
        """Each of the others has the metadata of one channel."""
        joined: dict[str, Any] = {
            name: tuple(next(iter(getattr(each, name)), blank) for each in others)
            for name, blank in BY_CHANNEL.items()
            if any(getattr(each, name) for each in others)
        }
        return replace(self, **joined)

    def tidied(self, axes: str | None) -> Iterator["Recording"]:
        """Without axes of one step, and split along those that deblurring does not know, such as wavelength."""
        as_given = axes is not None and len(axes) == len(self.axes)
        kept = [n > 1 or as_given for n in self.data.shape]
        letters = "".join(axis for axis, keep in zip(self.axes, kept, strict=True) if keep)
        shape = [n for n, keep in zip(self.data.shape, kept, strict=True) if keep]
        letters, assumed = _overridden(letters, shape, axes) if axes else _guessed(letters, shape)
        foreign = [at for at, axis in enumerate(letters) if axis not in "TCZYXS"]
        own = "".join(axis for axis in letters if axis in "TCZYXS")
        count = shape[letters.index("C")] if "C" in letters else 1
        spacing = {axis: step for axis, step in self.spacing.items() if axis in own and _is_step(step)}
        spacing = {} if np.isclose(spacing.get("X") or 0, PRINTED, 1e-4).any() else spacing
        levels = [level[tuple(slice(None) if keep else 0 for keep in kept)] for level in self.levels]
        kinds = {each.modality for each in self.optics}
        modality = kinds.pop() if len(kinds) == 1 else None
        objective = tuple(replace(each, wavelength_nm=None, modality=modality) for each in self.optics[:1])
        names = tuple(name or f"channel {at}" for at, name in enumerate(self.channels))
        for steps in np.ndindex(*(shape[at] for at in foreign)):
            chosen = dict(zip(foreign, steps, strict=True))
            labels = [f"{letters[at].lower()}{step + 1}" for at, step in chosen.items()]
            yield replace(
                self,
                levels=tuple(level[tuple(chosen.get(at, slice(None)) for at in range(len(shape)))] for level in levels),
                axes=own,
                name=" ".join(filter(None, [self.name, *labels])),
                spacing=spacing,
                channels=names if len(names) == count and any(self.channels) else (),
                colours=self.colours if len(self.colours) == count else (),
                excitations_nm=self.excitations_nm if len(self.excitations_nm) == count else (),
                interval_s=self.interval_s if "T" in own and 0 < (self.interval_s or 0) < np.inf else None,
                optics=self.optics if len(self.optics) == count else objective * count,
                assumed=self.assumed * (not axes) + assumed,
            )


def _overridden(letters: str, shape: list[int], axes: str) -> tuple[str, tuple[str, ...]]:
    """`axes` names every axis, or every one but those that the image is split along."""
    given, places = axes.upper(), [at for at, axis in enumerate(letters) if axis in "TCZYXS" + UNKNOWN]
    if len(set(given) & set("TCZYXS")) != len(given) or len(given) not in (len(letters), len(places)):
        raise ValueError(f"axes={axes!r} does not fit shape {tuple(shape)}, which the file calls {letters}.")
    names = dict(zip(places, given, strict=False))
    return given if len(given) == len(letters) else "".join(names.get(*each) for each in enumerate(letters)), ()


def _guessed(letters: str, shape: list[int]) -> tuple[str, tuple[str, ...]]:
    if "S" in letters and shape[letters.index("S")] not in (3, 4):
        letters = letters.replace("S", "A" if "C" in letters else "C")
    if UNKNOWN not in letters:
        return letters, ()
    if letters.count(UNKNOWN) > 1 or "Z" in letters:
        example = "TCZYX"[-len(letters) :]
        raise ValueError(f"it does not name the axes of its shape {tuple(shape)}. Give them, as in --axes {example}.")
    notice = "The file does not name its axes, so it is taken as a z-stack. For a time series, pass --axes TYX."
    return letters.replace(UNKNOWN, "Z"), (notice,)


def _is_step(step: float | None) -> bool:
    return step is not None and STEP_RANGE[0] < step < STEP_RANGE[1]


def number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def known(values: Mapping[str, Any]) -> dict[str, float]:
    """Those that are numbers."""
    return {
        name: found for name, value in values.items() if (found := number(value)) is not None and np.isfinite(found)
    }


def micrometres(value: Any, unit: Any) -> float | None:
    name = str(unit).strip().lower().replace("metre", "meter").removesuffix("s")
    length, factor = number(value), MICROMETRES.get(name)
    return float(f"{abs(length) * factor:.9g}") if length and factor and np.isfinite(length) else None


def step_between(first: Any, last: Any, steps: int) -> float | None:
    """From where the stage stood at two planes."""
    start, end = number(first), number(last)
    return None if start is None or end is None or not steps else round(abs(end - start) / steps, 6) or None


def stated_optics(
    na: Any = None,
    wavelength_nm: Any = None,
    index: Any = None,
    immersion: Any = None,
    *,
    specimen_index: Any = None,
    modality: Any = None,
) -> Optics:
    """The values of a file that can be true. `immersion` is any text that may name the medium."""
    named = next((value for name, value in IMMERSION_INDEX.items() if name in str(immersion).lower()), None)
    values = {"na": number(na), "wavelength_nm": number(wavelength_nm), "immersion_index": number(index) or named}
    values["specimen_index"] = number(specimen_index)
    sound = {
        name: value
        for name, value in values.items()
        if value and OPTICS_RANGES[name][0] <= value <= OPTICS_RANGES[name][1]
    }
    if sound.get("na", 0) >= sound.get("immersion_index", np.inf):
        del sound["immersion_index"]
    return Optics(**sound, modality=modality if modality in MODALITIES else None)
