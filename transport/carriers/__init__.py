"""Real networks that carry frames: TCP and MQTT, with their TLS.

It imports `model` and the log, and knows nothing of what a frame holds.
"""
