"""From an agent's readings to the moments that the estimate works on: their course in time, their errors, directions.

It imports `estimate`, `prediction`, `census`, `network` and `model`.
"""
