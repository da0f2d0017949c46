"""From a napari layer to the arguments of a run, and from its iterations to layers. Needs no Qt."""
