"""Where sensors and points are, how far apart, and who is linked to whom.

It imports only the files at the top of `model`.
"""
