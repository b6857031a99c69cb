"""Reads tables as loggers, portals and spreadsheets write them."""
