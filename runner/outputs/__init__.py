"""Writes a `Result` to files. `files` leads; `gis` and `views` hold the formats.

It imports `result`, `agents.views` and `model`.
"""
