"""JSON, JSON Lines and GeoJSON as a table: `document` parses the text, and `records` finds the rows in it.

It imports `formats`, `columns.names` and `model`.
"""
