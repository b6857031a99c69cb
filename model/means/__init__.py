"""Means of the field: families of functions with parameters γ. Those that are linear in γ stand here.

It imports `geometry`, `covariance` and the top of `model`.
"""
