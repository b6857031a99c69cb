"""Tables in, and results out. `inputs` reads readings, `places` polygons and rasters, and `outputs` writes.

It imports only `model`.
"""
