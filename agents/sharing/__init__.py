"""`consensus = "share"`: agents gossip signed records of their sensors, and each estimates alone from all of them.

It imports the top of `agents`, `transport.wire`, `protocols` and `model`.
"""
