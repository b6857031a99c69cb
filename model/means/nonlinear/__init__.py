"""Means that are not linear in γ, and the bounded search for their parameters.

It imports `means`, and what that may.
"""
