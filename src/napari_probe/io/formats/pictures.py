"""PNG and JPEG."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..recording import Recording

PLAIN_MODES = ("L", "I", "I;16", "I;16B", "F", "RGB", "RGBA")


def read(path: Path) -> list[Recording]:
    with path.open("rb") as file:
        header = file.read(26)
    if header[1:4] == b"PNG" and header[24:26] in (b"\x10\x02", b"\x10\x06"):  # Pillow would cut 16-bit colour to 8
        import imagecodecs

        data = imagecodecs.png_decode(path.read_bytes())
    else:
        with Image.open(path) as opened:
            picture = ImageOps.exif_transpose(opened)
            mode = picture.mode if picture.mode in PLAIN_MODES else "L" if picture.mode in ("1", "LA") else "RGB"
            data = np.asarray(picture if mode == picture.mode else picture.convert(mode))
    return [Recording((data,), "YXS"[: data.ndim])]
