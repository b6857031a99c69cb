"""Real nodes on a virtual clock, so that a month of faults takes minutes and a seed repeats it.

Only what lies outside a node is replaced: the clocks, its thread, its sockets and the devices' broker.
"""
