"""From the rows of the files to sensors: the `coordinates` in each row, their `identity`, and their `sites`.

It imports the rest of `inputs` but for `readings` and `points`, and `model`.
"""
