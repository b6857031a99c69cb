"""What `api` takes and gives: frames, dicts and arrays on the way in, and a notebook's view on the way out.

It imports `config`, `result`, `inputs`, `predict`, `outputs` and `model`. It knows frames by their methods, and so
never imports pandas.
"""
