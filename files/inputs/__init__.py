"""From users' files and frames to a `Dataset`. `readings` leads, and `points` for the places to estimate at.

`formats` makes every file one kind of `table`, which Arrow holds. `opening` says which column is what, and `sensors`
which row is whose. `settings`, `dataset`, `disk` and `synthetic` do not import Arrow.
"""
