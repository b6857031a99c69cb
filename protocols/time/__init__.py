"""The protocols of `[time]`: fitting the terms, finding sensors that strayed, and answering with the smoother.

It imports from `model` and from the rest of `protocols`.
"""
