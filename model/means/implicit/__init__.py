"""Means that solve an equation at each sensor: Poisson's, or a user's own.

It imports `nonlinear`, and what that may.
"""
