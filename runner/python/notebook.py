"""A result as a notebook shows it: a few lines, its warnings and its map."""

from base64 import b64encode
from html import escape

import numpy as np

from ..result import Result
from ..scene import picture

_WARNINGS = 8


def as_html(result: Result) -> str:
    summary = result.summary
    rows = "".join(
        f'<tr><th style="text-align:left">{label}</th><td style="text-align:left">{escape(text)}</td></tr>'
        for label, text in _facts(result).items()
    )
    warnings = summary.warnings[:_WARNINGS]
    if hidden := len(summary.warnings) - len(warnings):
        warnings.append(f"And {hidden:,} more, in summary.warnings.")
    listed = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    heading = escape(result.quantity.name) + ("" if summary.converged else ": did not converge")
    parts = [f"<p><strong>{heading}</strong></p><table>{rows}</table>"]
    if listed:
        parts.append(f"<ul>{listed}</ul>")
    if len(result.field.mean):
        image = b64encode(picture(result)).decode()
        parts.append(
            f'<img alt="The map, and its std" style="max-width:100%" src="data:image/png;base64,{image}">'
        )
    return f"<div>{''.join(parts)}</div>"


def _facts(result: Result) -> dict[str, str]:
    summary, field, quantity = result.summary, result.field, result.quantity
    facts = {"sensors": f"{summary.sensors_used:,} sensors in {summary.agents:,} agent(s)"}
    if summary.span is not None:
        facts["span"] = " to ".join(summary.span)
    steps = 1 if result.steps is None else len(result.steps)
    if summary.time is not None:
        facts["steps"] = f"{steps:,}, with {len(summary.time['terms'])} term(s) in summary.time"
    if result.areas is not None:
        facts["areas"] = f'{len(result.areas.names) // steps:,}, in to_frame("areas")'
    if len(field.mean):
        facts["points"] = f"{len(field.mean) // (steps if result.each_step else 1):,}"
        for name in ("mean", "std"):
            values = getattr(field, name)
            facts[name] = f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g} {quantity.unit}".rstrip()
    if summary.time is None:
        facts["kernel"] = _keys(summary.kernel)
    return facts | {"noise": _keys(summary.noise), "method": summary.method}


def _keys(section: dict[str, object] | dict[str, float]) -> str:
    def shown(value: object) -> str:
        if isinstance(value, dict):
            return f"({_keys(value)})"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{key} {shown(value)}" for key, value in section.items())
