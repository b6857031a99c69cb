"""The node: its readings, its life cycle, and the API that a gateway embeds."""
