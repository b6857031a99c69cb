"""The likelihood of a covariance, and the search for the best one, for one map and over time alike.

`search` leads. No message is sent from here.
"""
