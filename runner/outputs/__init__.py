"""Writes results as tables, plots and GIS files."""
