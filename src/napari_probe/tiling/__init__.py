"""Tiles and the dask graphs over them. No other part builds a graph."""
