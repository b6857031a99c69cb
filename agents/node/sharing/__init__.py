"""What a node has besides with `consensus = "share"`: windows by the clock, a signing key, and sensors that change.

It imports `agents.sharing`, and the node's `host`, `config`, `peers` and `readings`.
"""
