"""The files of traces: their format, and how they are written, rotated and read.

It imports `model` and the log, so it opens the traces of every release.
"""
