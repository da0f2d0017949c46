"""What the manifest names. It imports without Qt, so that the manifest is valid where there is none."""

from typing import Any

from magicgui.widgets import Container


class Probe(Container):
    """Stands for `ProbeWidget`. napari hands the viewer only to a widget class whose `__init__` asks for it."""

    def __new__(cls, napari_viewer: Any) -> Any:
        from .widget import ProbeWidget

        return ProbeWidget(napari_viewer)

    def __init__(self, napari_viewer: Any) -> None: ...
