"""From an agent's readings to the table that the estimate works on: their common time effect and their errors.

It imports `network` and `model`.
"""
