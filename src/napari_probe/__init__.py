"""Blind deblurring by progressive removal of blur residual (PROBE)."""

import lazy_loader

# napari imports every plugin at start-up, so the names of __init__.pyi load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
