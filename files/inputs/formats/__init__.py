"""A reader for each format of file. All give the same `Table` of text.

It imports `columns.names`, `columns.units`, the settings and advice of `inputs`, and `model`.
"""
