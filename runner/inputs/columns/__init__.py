"""What the columns of a table hold: their roles, numbers and times.

It imports `formats`, the settings of `inputs`, and `model`.
"""
