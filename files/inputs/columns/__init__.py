"""What the columns of a table hold: their roles, numbers, times, positions and units.

It imports `formats`, the settings, advice and account of `inputs`, and `model`.
"""
