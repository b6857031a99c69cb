"""From an agent's readings to the table that the estimate works on: their common time effect, their errors, directions.

It imports `estimate`, `network` and `model`.
"""
