"""What a node shows to the outside, if asked to: its web server, and its points in Home Assistant. `outlets` leads.

It imports `views`, a node's config and results, `transport` and `model`. Only the server loads aiohttp.
"""
