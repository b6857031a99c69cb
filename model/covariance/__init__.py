"""Kernels and noise: their matrices, their likelihood, and the local algebra of the MAP step.

It imports `geometry` and the top of `model`.
"""
