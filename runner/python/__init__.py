"""What `api` takes and gives. Frames, dicts and arrays become the tables that files become, and take their way in.

It knows frames by their methods, and so never imports pandas.
"""
