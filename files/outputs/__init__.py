"""Writes results: tables, rasters and NetCDF. `formats` leads for all that has a coordinate system."""
