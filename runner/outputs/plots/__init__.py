"""Pictures of a result. Only these load matplotlib.

It imports `result`, the rest of `outputs`, and `model`.
"""
