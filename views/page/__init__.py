"""A scene as one web page. `document` joins index.html, style.css and `scripts`; `content` and `packing` fill it.

It imports the rest of `views` but `pictures`, and `model`.
"""
