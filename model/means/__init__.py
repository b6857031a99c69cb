"""Means of the field: families of functions with parameters γ, and the meshes on which equations give them."""
