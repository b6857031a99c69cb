"""`fieldmesh validate`: how well the model predicts what it has not seen.

It imports `result`, `outputs` and `model`.
"""
