"""Starts the agents of a job, asks them about the points, and puts their answers together.

It imports `job`, `result`, `traces.record` and the layers below the runner.
"""
