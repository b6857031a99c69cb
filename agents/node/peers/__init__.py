"""What nodes tell each other beside the estimate: their clocks, their releases and their faults.

Nothing here does I/O. It imports `transport`, `model` and the top of `agents`.
"""
