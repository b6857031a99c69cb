"""The map's page, and the one that plays a trace: each is one HTML document, which may run only its own script."""

import base64
import hashlib
import html
import json
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from string import Template
from typing import NamedTuple

from .backdrop import Backdrop

_STATIC = Path(__file__).parent / "static"
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([^"]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async function|function|const|class) (\w+))", re.MULTILINE)


class Document(NamedTuple):
    html: bytes
    policy: str  # its content security policy, which it also holds itself


def make_document(title: str, backdrop: Backdrop, content: str | None) -> Document:
    """With no content, the page asks the node that serves it."""
    script, style = _script(), (_STATIC / "style.css").read_text("utf-8")
    live = content is None
    images = ["data:", "blob:"] if live else ["data:"]
    if backdrop.tiles:
        images.append(backdrop.tile_origin)
    policy = _policy(script, style, images)
    if live:
        policy += "; connect-src 'self'"
    text = Template((_STATIC / "index.html").read_text("utf-8")).substitute(
        policy=policy, title=html.escape(title[:260]), style=style, script=script, content=content or "null"
    )
    return Document(text.encode(errors="replace"), policy)


def _policy(script: str, style: str, images: list[str]) -> str:
    """The content security policy that allows only these."""
    return (
        f"default-src 'none'; script-src {_source_hash(script)}; style-src {_source_hash(style)}; "
        f"img-src {' '.join(images)}; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )


def _source_hash(source: str) -> str:
    """As a content security policy names a script or a style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


@cache
def _script() -> str:
    """The modules in one script, each in a scope of its own: a page opened from disk cannot import files."""
    linked: dict[str, str] = {}

    def link(name: str) -> str:
        """The expression for a module's exports. Its own imports come to stand before it."""

        def resolve(found: re.Match[str]) -> str:
            return f"const {found[1]} = {link(found[2])};"

        if name not in linked:
            source = _IMPORT.sub(resolve, (_STATIC / name).read_text("utf-8"))
            exports = ", ".join(found[2] for found in _EXPORT.finditer(source))
            body = _EXPORT.sub(r"\1", source)
            linked[name] = f'modules["{name}"] = (() => {{\n{body}return {{ {exports} }};\n}})();\n'
        return f'modules["{name}"]'

    link("main.js")
    return "\nconst modules = {};\n" + "\n".join(linked.values())


def playback_document(title: str, content: Mapping[str, object]) -> bytes:
    """static/playback.js gives the shape of `content`."""
    script, style, page = (
        (_STATIC / f"playback.{kind}").read_text("utf-8") for kind in ("js", "css", "html")
    )
    policy = _policy(script, style, ["data:"])
    data = json.dumps(content, separators=(",", ":"), ensure_ascii=False).replace("<", "\\u003c")
    text = Template(page).substitute(
        policy=policy, title=html.escape(title), style=style, script=script, content=data
    )
    return text.encode(errors="replace")
