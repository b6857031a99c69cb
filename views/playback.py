"""The page that plays a trace: one HTML document, which may run nothing but its own script."""

import html
import json
from collections.abc import Mapping
from pathlib import Path
from string import Template

from .page import source_hash

_STATIC = Path(__file__).parent / "static"


def playback_document(title: str, content: Mapping[str, object]) -> bytes:
    """static/playback.js gives the shape of `content`."""
    script, style, page = (
        (_STATIC / f"playback.{kind}").read_text("utf-8") for kind in ("js", "css", "html")
    )
    policy = (
        f"default-src 'none'; script-src {source_hash(script)}; style-src {source_hash(style)}; img-src data:; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    data = json.dumps(content, separators=(",", ":"), ensure_ascii=False).replace("<", "\\u003c")
    text = Template(page).substitute(
        policy=policy, title=html.escape(title), style=style, script=script, content=data
    )
    return text.encode(errors="replace")
