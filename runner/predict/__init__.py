"""Where a run asks for the field: `[predict]`. `choice` leads for points, and `areas` for polygons.

It imports `config`, `files`, `agents` and `model`.
"""
