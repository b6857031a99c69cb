"""Writes tables, rasters and vector files. `gis` holds the formats that have a coordinate system."""
