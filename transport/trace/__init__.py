"""Traces: the record of what agents were given and what they did."""
