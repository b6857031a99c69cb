"""One table of times: each feature on a small and a large input, beside the other tools that have it."""
