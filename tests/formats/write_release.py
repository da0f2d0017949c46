"""Writes a file of each kind into the empty folder that it is run in. `0.1.0/` was written so by commit 4ef095e.

A record names its input by an absolute path. That alone is changed afterwards, to the file's name.
"""

import json
import os
import uuid
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from napari_probe import Optics, deblur, deblur_files, iterate, save_settings
from napari_probe.io.psf_files import write_psf

uuid.uuid1 = uuid.uuid4  # tifffile would put this machine's network address into each OME-TIFF

points = np.zeros((2, 4, 16, 18))
points[0, 1, 5, 6] = points[0, 2, 10, 12] = points[1, 2, 7, 9] = 20_000
cell = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, (0, 0.8, 1.2, 1.2)) + 10).astype(np.uint16)
psf = ndimage.gaussian_filter(np.pad([[[1.0]]], [(1, 1), (3, 3), (3, 3)]), (0.8, 1.2, 1.2)).astype(np.float32)
channels = {
    "Name": ["GFP", "RFP"],
    "EmissionWavelength": [520, 600],
    "AcquisitionMode": ["SpinningDiskConfocal", "WideField"],
}
sizes = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.08, "PhysicalSizeX": 0.08}
tifffile.imwrite("cell.ome.tif", cell, compression="zlib", metadata={"axes": "CZYX", "Channel": channels, **sizes})
os.utime("cell.ome.tif", (1_700_000_000,) * 2)  # a batch knows its input by size and time

options = {"spacing": (0.2, 0.08, 0.08), "psf": psf, "restorer": "wiener", "regularization": 0.01, "iterations": 2}
save_settings("settings.json", optics=Optics(na=1.2, immersion_index=1.33), **options)
result = deblur(cell[0], out="finished.ome.zarr", **options)
write_psf(Path("psf.ome.tif"), result.iterations[0], "ZYX")  # as the widget's "Save PSF" does
next(iterate(cell[0], out="unfinished.ome.zarr", **options))
deblur_files("cell.ome.tif", "tiff", settings="settings.json", dtype="uint16", keep_iterations=True)
deblur_files("cell.ome.tif", "zarr", settings="settings.json", dtype="uint16", format="ome-zarr")
deblur_files("cell.ome.tif", "same", same_psf=True, blur="gaussian", dtype="uint16")

for path in Path().glob("*/cell_probe.json"):
    path.write_text(path.read_text().replace(json.dumps(str(Path("cell.ome.tif").resolve())), '"cell.ome.tif"'))
for path in [*Path().glob("*/summary.*"), *Path().glob("*/.pictures/*")]:
    path.unlink()
