"""A scene as a PNG. `picture` leads. Only these load matplotlib, and only when they draw.

It imports the rest of `views` but `page`, and `model`.
"""
