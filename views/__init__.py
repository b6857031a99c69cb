"""What people look at. A run and a node each make a `Scene`; `pictures` draws it as a PNG, `page` as a web page.

`frames` cuts the field into what one picture holds, `shading` chooses its colours, and `words` describes it.
`documents` joins the HTML, the style and the scripts in `static`. It imports `model` alone.
"""
