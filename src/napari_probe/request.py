"""An image and the settings for it, checked against each other."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import numpy as np

from .arrays import Array
from .axes import Layout
from .psf import FAMILIES, measured
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Request:
    """`spacing`, `tile_size` and each channel's entry in `psfs` span the blurred axes of `layout`."""

    image: Any
    layout: Layout
    settings: Settings
    spacing: tuple[float, ...] | None
    tile_size: tuple[int, ...] | None
    psfs: tuple[Array | None, ...]
    notes: tuple[str, ...]
    progress: Callable[[int, int], None] | None

    @classmethod
    def of(cls, image: Any, progress: Callable[[int, int], None] | None = None, **options: Any) -> "Request":
        settings, image = _settings(options), _checked_image(image)
        if not (progress is None or callable(progress)):
            raise ValueError(f"progress must be a function of (done, total), got {progress!r}.")
        shape = tuple(map(int, image.shape))
        layout = Layout.of(shape, settings.axes)
        given = _psf_of_each_channel(settings.psf, layout)
        if given:
            layout = Layout.of(shape, settings.axes, max(sum(n > 1 for n in psf.shape) for psf in given))
        elif settings.blur in FAMILIES and len(layout.blurred) not in FAMILIES[settings.blur].dimensions:
            needed = "a z-stack" if len(layout.blurred) == 2 else "planes (call the Z axis T to take them singly)"
            raise ValueError(f"blur={settings.blur!r} is for {needed}, but the image is {layout.axes} {shape}.")
        spacing = layout.per_blurred_axis("spacing", settings.spacing)
        psf_spacing = layout.per_blurred_axis("psf_spacing", settings.psf_spacing)
        zoom = np.divide(psf_spacing, spacing).tolist() if psf_spacing and spacing else None
        prepared = [measured.prepared(layout.inner_kernel(psf), zoom) for psf in given]
        psfs = tuple(psf for psf, _ in prepared) or (None,)
        return cls(
            image,
            layout,
            settings,
            spacing and tuple(map(float, spacing)),
            layout.per_blurred_axis("tile_size", settings.tile_size),
            psfs * (layout.channels // len(psfs)),
            tuple(note for _, notes in prepared for note in notes),
            progress,
        )


def _settings(options: dict[str, Any]) -> Settings:
    known = [field.name for field in fields(Settings)]
    for name in options.keys() - known:
        hint = "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, known, 1))
        raise ValueError(f"There is no option {name!r}.{hint}")
    return Settings(**options)


def _checked_image(image: Any) -> Any:
    if hasattr(image, "dims") and hasattr(image, "data"):  # xarray, which wraps a numpy or dask array
        image = image.data
    if not (hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)):
        image = np.asarray(image)
    if image.dtype.kind not in "uif":
        raise ValueError(f"The image holds {image.dtype} values; it needs integers or real floating-point numbers.")
    return image


def _psf_of_each_channel(psf: Any, layout: Layout) -> list[Array]:
    """No PSF, one for all channels, or one for each."""
    if psf is None:
        return []
    space, channels = len(layout.space), layout.channels
    is_list = isinstance(psf, list | tuple) and len(psf) > 0 and np.ndim(psf[0]) >= 2
    if "C" in layout.axes and (is_list or np.ndim(psf) == space + 1):
        if len(psf) not in (1, channels):
            raise ValueError(f"psf holds {len(psf)} PSFs for {channels} channels: give one, or one for each.")
        psfs = [measured.checked(each) for each in psf]
    else:
        psfs = [measured.checked(psf)]
    if len({each.ndim for each in psfs}) > 1 or psfs[0].ndim > space:
        shapes = ", ".join(str(each.shape) for each in psfs)
        raise ValueError(f"psf must span the image's axes {layout.space}, or only two of them; got shape {shapes}.")
    return psfs
