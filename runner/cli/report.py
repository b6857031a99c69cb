"""The summary of a run, for people."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...model.clock import spelled
from ...model.settings import TransformSettings
from ..result import Result, Summary
from .console import wrapped

_SHOWN_PARAMETERS = 20
_SLOW_AGENTS = 250


def describe(result: Result, written: Sequence[Path]) -> str:
    summary, mean = result.summary, result.field.mean
    outcome = [
        f"{'Converged' if summary.converged else 'DID NOT CONVERGE'}: {_many(summary.sensors_used, 'sensor')}, "
        f"{_many(summary.agents, 'agent')}, {summary.rounds:,} rounds, "
        f"{summary.messages:,} messages, {_size(summary.bytes)}."
    ]
    if len(mean):
        outcome.append(
            f"At {_many(len(mean), 'point')} the mean is {np.nanmin(mean):.5g} to {np.nanmax(mean):.5g}, and its std "
            f"{np.nanmin(result.field.std):.3g} to {np.nanmax(result.field.std):.3g}."
        )
    if summary.span is not None and summary.time is None:
        first, last = summary.span
        when = f"of {first}" if first == last else f"the mean from {first} to {last}"
        outcome.append(f"The map is {when}.")
    paragraphs = [
        list(result.data.notes) if result.data else [],
        outcome,
        _parameters(summary),
        about_model(summary),
        [wrapped(f"Warning: {warning}") for warning in summary.warnings],
        _sooner(summary),
        [f"Wrote {path}" for path in written],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def about_model(summary: Summary) -> list[str]:
    return config_snippet(summary) if summary.calibration is None else _classes(summary.calibration)


def config_snippet(summary: Summary) -> list[str]:
    """The scale, the kernel and the noise as lines of a config, if the network estimated any of them."""
    if not summary.fitted:
        return []
    lines = ["# The network estimated the marked keys. Put these lines in a config to keep them."]
    lines += _transform_snippet(summary)
    if summary.calibrated:
        lines += ["[band]", "calibrate = true"]
    if summary.time is not None:
        return [*lines, *_time_snippet(summary.time, summary)]
    for section, keys in (("kernel", summary.kernel), ("noise", summary.noise)):
        lines.append(f"[{section}]")
        for key, value in keys.items():
            lines.append(f"{key} = {_toml(value)}{_mark(summary, f'{section}.{key}')}")
    if summary.method != "exact":
        lines += ["[solver]", f"method = {_toml(summary.method)}"]
    return lines


def _classes(calibration: dict[str, Any]) -> list[str]:
    lines: list[str] = []
    for name, found in calibration["classes"].items():
        parts = [
            f"{each['slope']:+.3g} (± {each['std']:.2g}) × ({covariate} − {each['at']:.4g})"
            for covariate, each in found.get("slopes", {}).items()
        ]
        if "gain" in found:
            gain = f"{found['gain']:.3g} (± {found['gain_std']:.2g}) × truth"
            parts = [gain, f"{found['offset']:+.3g} (± {found['offset_std']:.2g})", *parts]
        if parts:
            lines.append(f"  {name}: {' '.join(parts if 'gain' in found else ['truth', *parts])}")
    return ["What each class of sensors reads, with standard errors:", *lines] if lines else []


def _transform_snippet(summary: Summary) -> list[str]:
    """The numbers of the kernel and the noise hold only on this scale."""
    transform = TransformSettings(**summary.transform)
    lines = ["[transform]", f"scale = {_toml(summary.scale)}{_mark(summary, 'transform.scale')}"]
    if transform.offset:
        lines.append(f"offset = {transform.offset!r}{_mark(summary, 'transform.offset')}")
    if transform.bounds is not None:
        lines.append(f"bounds = {list(transform.limits)}{_mark(summary, 'transform.bounds')}")
    return lines


def _time_snippet(time: dict[str, Any], summary: Summary) -> list[str]:
    lines = ["[noise]"]
    lines += [
        f"{key} = {_toml(value)}{_mark(summary, f'noise.{key}')}" for key, value in summary.noise.items()
    ]
    lines += ["[time]", *(f'{key} = "{spelled(time[key])}"' for key in ("step", "ahead") if time[key])]
    if "timezone" in time:
        lines.append(f"timezone = {_toml(time['timezone'])}")
    return [
        *lines,
        f"terms = [{_mark(summary, 'time.terms')}",
        *(f"  {_toml(term)}," for term in time["terms"]),
        "]",
    ]


def _mark(summary: Summary, key: str) -> str:
    return "  # estimated" if key in summary.fitted else ""


def _sooner(summary: Summary) -> list[str]:
    if summary.agents < max(_SLOW_AGENTS, summary.sensors_used):
        return []
    return [
        "Most of the time went into simulating an agent for each sensor. For the same map sooner:",
        "  --set network.agents=2",
    ]


def _parameters(summary: Summary) -> list[str]:
    shown = list(summary.hyperparameters.items())
    shown = shown if len(shown) <= _SHOWN_PARAMETERS else shown[:6]
    width = max((len(name) for name, _ in shown), default=0)
    lines = ["Parameters of the mean, with standard errors:"] if shown else []
    for name, value in shown:
        line = f"  {name:<{width}}  {value:>15.9g}"
        if name in summary.standard_errors:
            error = summary.standard_errors[name]
            line += "  (not determined)" if error is None else f"  ± {error:.3g}"
        lines.append(line)
    if hidden := len(summary.hyperparameters) - len(shown):
        lines.append(f"  and {hidden:,} more, in summary.json")
    return lines


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value) if isinstance(value, str) else f"{value:.8g}"


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
