"""Linear and nonlinear systems whose rows are spread over the agents.

It imports `network` and `model`.
"""
