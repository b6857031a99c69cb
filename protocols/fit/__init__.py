"""The ML step. `ml_step` leads; `covariance` fits the kernel and noise, and each kind of mean has a file.

It imports `solve`, `network`, `census` and `model`.
"""
