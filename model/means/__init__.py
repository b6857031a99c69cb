"""Means of the field: families of functions with parameters γ."""
