"""The page and a node's web server. `python -m benchmarks.web.page`, `.load` and `.screenshot` each run alone."""
