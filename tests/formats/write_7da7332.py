"""Writes a file of each kind into the empty folder that it is run in. `7da7332/` was written so by that commit.

A record names its input by an absolute path. That alone is changed afterwards, to the file's name.
"""

import json
import uuid
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from napari_probe import Optics, deblur, deblur_files, iterate, save_settings
from napari_probe.io.psf_files import write_psf

uuid.uuid1 = uuid.uuid4  # tifffile would put this machine's network address into each OME-TIFF

points = np.zeros((6, 16, 16))
points[2, 4, 5] = points[3, 11, 10] = 20_000
light = ndimage.gaussian_filter(points, (1.6, 1, 1), mode="constant")
cell = np.random.default_rng(0).poisson(light + 10).astype(np.uint16)
channel = {"Name": ["GFP"], "EmissionWavelength": [520], "AcquisitionMode": ["LaserScanningConfocalMicroscopy"]}
sizes = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.12, "PhysicalSizeX": 0.12}
tifffile.imwrite("cell.ome.tif", cell, compression="zlib", metadata={"axes": "ZYX", "Channel": channel, **sizes})

optics = Optics(na=1.2, immersion_index=1.33, specimen_index=1.36)
options = {"blur": "confocal", "optics": optics, "sharpness": 0.5, "repair": False, "iterations": 1}
deblur_files("cell.ome.tif", "tiff", dtype="uint16", **options)
deblur_files("cell.ome.tif", "zarr", dtype="uint16", format="ome-zarr", same_psf=True, **options)

options["spacing"] = (0.2, 0.12, 0.12)
result = deblur(cell, out="finished.ome.zarr", **options)
write_psf(Path("psf.ome.tif"), result.iterations[0], "ZYX")  # as the widget's "Save PSF" does
next(iterate(cell, out="unfinished.ome.zarr", **options | {"iterations": 2}))
boxes = [((0, 6), (0, 12), (0, 16)), ((0, 6), (4, 16), (0, 16))]
save_settings("settings.json", channels=[0], estimate_in=boxes, **options)

for path in Path().glob("*/cell_probe.json"):
    path.write_text(path.read_text().replace(json.dumps(str(Path("cell.ome.tif").resolve())), '"cell.ome.tif"'))
for path in [*Path().glob("*/summary.*"), *Path().glob("*/.pictures/*")]:
    path.unlink()
