"""A fitted field: a run's posterior, kept to be asked again. docs/fitted.md is the manual."""
