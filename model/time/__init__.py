"""A field over space and time: its terms, their likelihood, and the Kalman filter and smoother.

It imports only from `model`.
"""
