"""Rasters and vector files, with their coordinate systems.

It imports the top of `outputs`, and `model`.
"""
