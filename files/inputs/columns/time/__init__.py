"""The columns of time: which they are, how their cells are read, and their zones.

It imports the names and cells of `columns`, and what that imports.
"""
