"""The typed messages and the distributed algorithms. `estimate` runs one epoch, and `prediction` answers from it.

Below them, `fit` stands on `solve`, and that on `network`. They import `model`, and do no I/O.
"""
