"""Point spread functions: the families that are fitted, and the ones that users measure."""

from .confocal import Confocal
from .defocus import Defocus
from .family import Family
from .gaussian import Gaussian
from .widefield import Widefield

FAMILIES: dict[str, type[Family]] = {each.name: each for each in (Gaussian, Defocus, Widefield, Confocal)}
