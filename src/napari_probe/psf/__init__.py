"""Point spread functions: the families that are fitted, and the ones that users measure."""

from . import gaussian, defocus, widefield, sted  # noqa: F401, I001  (a family takes part once it is imported)
from .family import FAMILIES

__all__ = ["FAMILIES"]
