"""From users' files to a `Dataset`. `readings` leads: `formats` give tables, and `columns` say what they hold.

It imports only `model`.
"""
