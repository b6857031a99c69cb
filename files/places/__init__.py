"""Places from GIS files: polygons and rasters."""
