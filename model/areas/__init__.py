"""The algebra of the field's average over an area, which stands here as many nodes with their shares.

It imports the rest of `model`.
"""
