"""Formats that a library reads for us: workbooks, GIS layers, Parquet and archives. Each loads it only when needed.

It imports `formats` and `model`.
"""
