"""The napari widget. The only part that imports Qt or magicgui."""
