"""The restricted likelihood of a covariance, and the search for the best one. No message is sent from here.

It imports `covariance`, `geometry` and the top of `model`.
"""
