"""The live example: a greenhouse, whose config, sensors and floor plan stand here, and `greenhouse`, which runs it.

It imports `deploy`, `agents` and `model`.
"""
