"""Places from GIS files: polygons, rasters, and their coordinate systems."""
