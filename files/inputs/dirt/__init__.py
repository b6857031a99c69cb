"""What real files hold besides readings, and what is done about each kind. Every rule reports, and can be turned off.

It imports `columns`, `formats`, the settings, advice and account of `inputs`, and `model`.
"""
