"""What an image layer says about its image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image
from napari.utils.transforms import CompositeAffine

from ..arrays import Array, Region
from ..axes import default_axes
from ..optics import Optics

if TYPE_CHECKING:
    from pint import Unit

AXIS_NAMES = {"time": "T", "frame": "T", "channel": "C", "channels": "C", "ch": "C", "depth": "Z", "plane": "Z"}
PLACEMENT = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
APPEARANCE = ("colormap", "gamma", "blending", "opacity", "rendering", "interpolation2d", "interpolation3d", "rgb")


@dataclass(frozen=True, eq=False)
class Source:
    """A copy of a layer's state, which a worker thread may read while the user goes on changing the layer.

    Attributes
    ----------
    data, overview
        The finest and the coarsest level.
    placement, appearance
        Keywords of `add_image` that put a layer exactly on this one, and that make it look alike.
    labelled_axes
        The axes, as far as the layer tells them.
    steps_um
        The scale of each axis but for RGB, or None where the layer has none.
    optics
        From `layer.metadata["optics"]`, where the reader puts them.
    """

    name: str
    data: Any
    overview: Any
    placement: dict[str, Any]
    appearance: dict[str, Any]
    contrast_limits: tuple[float, float]
    labelled_axes: str | None
    steps_um: tuple[float, ...] | None
    optics: Optics | None

    @classmethod
    def of(cls, layer: Image) -> "Source":
        if not isinstance(layer, Image):
            raise ValueError(f"PROBE deblurs image layers, and was given {type(layer).__name__}.")
        levels = layer.data if layer.multiscale else [layer.data]
        low, high = layer.contrast_limits
        return cls(
            layer.name,
            levels[0],
            levels[-1],
            {name: getattr(layer, name) for name in PLACEMENT} | {"affine": layer.affine.affine_matrix},
            {name: getattr(layer, name) for name in APPEARANCE},
            (low, high),
            _axes(layer),
            _steps_um(layer),
            optics if isinstance(optics := layer.metadata.get("optics"), Optics) else None,
        )

    def spacing(self, axes: str | None) -> tuple[float, ...] | None:
        """The voxel size in µm, if the layer's axes are taken for `axes`."""
        if not (self.steps_um and isinstance(axes, str)):
            return None
        steps = tuple(step for axis, step in zip(axes.upper(), self.steps_um, strict=False) if axis in "ZYX")
        units = [unit for axis, unit in zip(axes.upper(), self.placement["units"], strict=False) if axis in "ZYX"]
        lengths = [unit.is_compatible_with("um") for unit in units]
        return steps if all(lengths) or (not any(lengths) and set(steps) != {1}) else None

    def options(self, **given: Any) -> dict[str, Any]:
        """The options of a run: those given, and otherwise the layer's."""
        axes = given.pop("axes", None) or self.labelled_axes
        return {"axes": axes, "spacing": self.spacing(axes), "optics": self.optics} | given

    def moved(self, corner: Sequence[float] | Array, zoom: float | Array = 1) -> dict[str, Any]:
        """The placement of a layer that begins at the voxel `corner` of this one, with voxels `zoom` as large."""
        to_physical = CompositeAffine(
            **{name: self.placement[name] for name in ("scale", "translate", "rotate", "shear")}
        )
        return self.placement | {"scale": self.placement["scale"] * zoom, "translate": to_physical(corner)}

    def cropped(self, box: Region) -> "Source":
        part = self.data[box]
        return replace(self, data=part, overview=part, placement=self.moved([span.start for span in box]))


def _axes(layer: Image) -> str | None:
    names = [str(label).strip().lower() for label in layer.axis_labels]
    letters = [name.upper() if name in tuple("tczyx") else AXIS_NAMES.get(name) for name in names]
    free = [axis for axis in "ZYX" if axis not in letters]
    if letters.count(None) > len(free):
        return None
    axes = "".join(letter or free.pop() for letter in reversed(letters))[::-1]
    if len(set(axes)) < len(axes):
        return default_axes((0,) * layer.ndim)
    return axes + "S" * bool(layer.rgb)


def _steps_um(layer: Image) -> tuple[float, ...] | None:
    """A scale without a unit of length is taken to be in µm, as is the custom."""

    def micrometres(step: float, unit: "Unit") -> float:
        return float((step * unit).to("um").magnitude if unit.is_compatible_with("um") else step)

    steps = np.abs(layer.scale) * np.linalg.norm(layer.affine.linear_matrix, axis=0)
    return tuple(float(f"{micrometres(*pair):.6g}") for pair in zip(steps.tolist(), layer.units, strict=True))
