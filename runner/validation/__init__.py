"""`fieldmesh validate`: how well the model predicts what it has not seen. Agents make every prediction.

It imports `fleet`, `job`, `result`, `outputs` and `model`.
"""
