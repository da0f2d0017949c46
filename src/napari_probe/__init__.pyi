from .api import deblur, iterate
from .layers.adding import deblur_layer
from .psf.measured import psf_from_beads
from .results import Iteration, Report, Result
from .settings import Optics

__all__ = ["Iteration", "Optics", "Report", "Result", "deblur", "deblur_layer", "iterate", "psf_from_beads"]
