"""The estimate of a mixed network: its rows are announced, screened class by class, and fitted together."""
