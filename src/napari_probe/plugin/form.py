"""The controls that stand for the keywords of `deblur`."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes

from ..io.psf_files import voxel_size_of
from ..layers import boxes
from ..layers.source import Source
from ..optics import MODALITIES, Optics
from ..settings import as_tuple, choices_by_name, parse_numbers
from .controls import choice, layer_choice, text

NUMBERS = ("spacing", "regularization", "iterations", "kernel_size", "tile_size", "psf_grid")
OPTICS = ("na", "wavelength_nm", "immersion_index", "specimen_index")
LABELS = {
    "sted": "STED",
    "spinning-disk": "spinning disk",
    "light-sheet": "light sheet",
    "freeform": "free-form (camera shake)",
}


def is_marker(layer: Any) -> bool:
    return isinstance(layer, Shapes | Labels)


def labelled(names: Iterable[str]) -> list[tuple[str, Any]]:
    return [(LABELS.get(name, name), name) for name in names]


class Form:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, choices = viewer, choices_by_name()
        self._stated = Optics()  # those of the layer, as the form shows them
        self.spacing = text(
            "Voxel (µm)",
            "The size of a voxel, as in 0.3 0.1 0.1 for Z, Y and X. Leave it empty if you do not know.",
            "unknown",
        )
        self.axes = text(
            "Axes", "A letter for each axis of the layer: T for time, C for channel, Z, Y, X, and S for RGB.", ""
        )
        self.blur = choice(
            "Kind of blur", "With auto, all kinds compete, and the one that fits best wins.", labelled(choices["blur"])
        )
        self.restorer = choice(
            "Restorer",
            "How the blur is removed. constrained suits fluorescence and tv photographs; inverse and wiener are fast.",
            choices["restorer"],
        )
        self.regularization = text(
            "Smoothing (C)", "Larger is smoother, smaller is sharper and noisier. Try 0.001 to 0.1."
        )
        self.iterations = text("Iterations", "Run exactly this many. Empty stops when another would not help.")
        self.kernel_size = text("Kernel size", "The longest streak of camera shake to look for, in pixels.")
        self.psf_grid = text("PSF regions", "For blur that varies: regions along each axis, as in 1 3 3.", "one PSF")
        self.estimate_in = layer_choice(
            "Estimate in",
            "Find the blur in the last rectangle drawn, or in the largest painted patch.",
            viewer,
            is_marker,
            "the whole image",
        )
        self.repair = CheckBox(
            text="Repair flaws",
            value=True,
            tooltip="Mend dim, dark or shaking planes, lines apart and hot pixels first. Each repair is reported.",
        )
        self.na = text("NA", "The numerical aperture, as printed on the objective.", "unknown")
        self.wavelength_nm = text("Emission (nm)", "The wavelength of the light that the dye gives off.", "unknown")
        self.immersion_index = text("Immersion index", "1 for air, 1.33 for water, 1.515 for oil.", "unknown")
        self.specimen_index = text(
            "Specimen index", "The refractive index: about 1.36 for living cells, or that of the mountant.", "unknown"
        )
        self.modality = choice(
            "Microscope",
            "The kind of microscope, which the data may overrule. To insist on one, set the kind of blur.",
            [("unknown", None), *labelled(MODALITIES)],
        )
        self.psf = layer_choice(
            "PSF",
            "The image of a single point: a computed one, a recorded bead, or the kernel of an earlier run.",
            viewer,
            lambda layer: isinstance(layer, Image),
            "find it from the image",
        )
        self.memory_limit = text("Memory limit", "What the work may take, as in 4GB.", "half of what is free")
        self.tile_size = text("Tile size", "The edge of the pieces that a large image is cut into, in voxels.")
        self.out = text("Store on disk", "The path of an OME-Zarr store for the result.", "only if too large")
        self.scheduler = text(
            "Dask scheduler", "The address of a cluster to run on, as in tcp://host:8786.", "this computer"
        )

    def describe(self, source: Source) -> None:
        """Show what a layer says of itself. Where it does not name its axes, a fourth one is taken for time."""
        rgb = source.appearance["rgb"]
        self.axes.value = source.labelled_axes or ("TZYX" if len(source.data.shape) - rgb == 4 else "TCZYX") + "S" * rgb
        self.show({"spacing": source.spacing(self.axes.value), "optics": source.optics or Optics()})
        self._stated = self._optics()

    def show(self, options: dict[str, Any]) -> None:
        values = options | (asdict((as_tuple(options["optics"]) or ())[0]) if "optics" in options else {})
        for name in values.keys() & {*NUMBERS, *OPTICS, "memory_limit", "axes"}:
            getattr(self, name).value = " ".join(
                f"{each:g}" if isinstance(each, float) else str(each) for each in as_tuple(values[name]) or ()
            )
        for name in values.keys() & choices_by_name().keys():
            getattr(self, name).value = values[name] or "auto"
        if "repair" in values:
            self.repair.value = values["repair"] is not False
        if "modality" in values:
            self.modality.value = values["modality"]

    def typed_optics(self) -> Optics:
        """What the user has changed, and which therefore holds for other layers and files too."""
        changed = asdict(self._optics()).items() - asdict(self._stated).items()
        return Optics(**dict(changed))

    def _optics(self) -> Optics:
        numbers = {name: parse_numbers(getattr(self, name).value, name) for name in OPTICS}
        return Optics(**numbers, modality=self.modality.value)

    def options(self, layer: Image | None = None) -> dict[str, Any]:
        """Those that are set. `estimate_in` needs the layer that it is to mean."""
        options = {name: parse_numbers(getattr(self, name).value, name) for name in NUMBERS}
        options |= {name: getattr(self, name).value.strip() for name in ("axes", "memory_limit", "out")}
        options |= {name: value for name in choices_by_name() if (value := getattr(self, name).value) != "auto"}
        options |= {"optics": optics} if (optics := self._optics()) != Optics() else {}
        options = {name: value for name, value in options.items() if value not in (None, "")}
        options |= {} if self.repair.value else {"repair": False}
        if layer is not None and self.estimate_in.value is not None:
            box = zip(self.axes.value.upper(), boxes.marked(self._viewer, layer, self.estimate_in.value), strict=False)
            options["estimate_in"] = tuple((span.start, span.stop) for axis, span in box if axis in "ZYX")
        if self.psf.value is not None:
            psf, steps, _ = self.chosen_psf()
            is_comparable = steps and all(steps) and len(steps) == np.size(options.get("spacing", ()))
            options |= {"psf": psf} | ({"psf_spacing": steps} if is_comparable else {})
        return options

    def chosen_psf(self) -> tuple[Any, tuple[float | None, ...] | None, str]:
        """The PSF, its voxel size, and its code. A kernel layer is cropped and magnified, and stands for its PSF."""
        layer = self.psf.value
        facts = layer.metadata.get("probe", {})
        if facts.get("role") == "kernel" and "psf" in facts:
            return facts["psf"], voxel_size_of(facts["reports"][0]), psf_code_of(layer)
        source = Source.of(layer)
        return source.data, source.spacing("CZYX"[-len(source.data.shape) :]), f"{layer_code(layer)}.data"


def python_call(layer: Image, options: dict[str, Any], psf_code: str) -> str:
    """The line of a script that repeats a run."""
    words = [
        f"{name}={psf_code if name == 'psf' else repr(value)}" for name, value in options.items() if value is not None
    ]
    return f"deblur_layer(viewer, {', '.join([layer_code(layer), *words])})"


def psf_code_of(layer: Image) -> str:
    """For a layer that a run added."""
    return f"{layer_code(layer)}.metadata['probe']['psf']"


def layer_code(layer: Image) -> str:
    return f"viewer.layers[{layer.name!r}]"
