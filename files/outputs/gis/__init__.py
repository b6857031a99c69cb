"""Rasters, vector files and NetCDF, with their coordinate systems. `formats` leads.

It imports the top of `outputs`, `result` and `model`.
"""
