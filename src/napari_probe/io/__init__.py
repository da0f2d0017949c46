"""Files, as arrays with their axes, voxel size and optics."""
