"""What a node starts from: its settings, its folder, and the connections that they describe.

Of the node it imports only `readings.payloads`.
"""
