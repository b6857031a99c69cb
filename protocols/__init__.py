"""Typed messages, and the distributed algorithms over `exchange` and `sum`."""
