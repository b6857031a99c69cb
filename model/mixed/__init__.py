"""Mixed networks: references beside cheap sensors, sensors that move, and other quantities that help.

All three are rows of one linear model, which docs/model/fleets.md states.
"""
