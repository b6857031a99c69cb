"""The field given the readings. `posterior` says what can be asked; `kriging` and `smoothing` are its solvers.

Nothing here knows of the network. What a solver needs of a sensor, it asks of the function that it is handed.
"""
