"""The page as one HTML document, which may run nothing but its own script."""

import base64
import hashlib
import html
import posixpath
import re
from functools import cache
from pathlib import Path
from string import Template
from typing import NamedTuple

from .settings import Backdrop

_HERE = Path(__file__).parent
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "(\.[^"]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async function|function|const|class) (\w+))", re.MULTILINE)


class Document(NamedTuple):
    html: bytes
    policy: str  # its content security policy, which it also holds itself


def make_document(title: str, backdrop: Backdrop, content: str | None) -> Document:
    """With no content, the page asks the node that serves it."""
    script, style = _script(), (_HERE / "style.css").read_text("utf-8")
    policy = (
        f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; "
        f"img-src {f'data: {backdrop.tile_origin}'.strip()}; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'" + "; connect-src 'self'" * (content is None)
    )
    text = Template((_HERE / "index.html").read_text("utf-8")).substitute(
        policy=policy, title=html.escape(title[:260]), style=style, script=script, content=content or "null"
    )
    return Document(text.encode(errors="replace"), policy)


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


@cache
def _script() -> str:
    """The modules in one script, each in a scope of its own: a page opened from disk cannot import files."""
    linked: dict[str, str] = {}

    def link(name: str) -> str:
        """The expression for a module's exports. Its own imports come to stand before it."""

        def resolve(found: re.Match[str]) -> str:
            return f"const {found[1]} = {link(posixpath.normpath(f'{name}/../{found[2]}'))};"

        if name not in linked:
            source = _IMPORT.sub(resolve, (_HERE / "scripts" / name).read_text("utf-8"))
            exports = ", ".join(found[2] for found in _EXPORT.finditer(source))
            body = _EXPORT.sub(r"\1", source)
            linked[name] = f'modules["{name}"] = (() => {{\n{body}return {{ {exports} }};\n}})();\n'
        return f'modules["{name}"]'

    link("main.js")
    return "\nconst modules = {};\n" + "\n".join(linked.values())
