"""Writes a `Result` to files. `files` leads; `gis` and `plots` hold the formats.

It imports `result` and `model`.
"""
