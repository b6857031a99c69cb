"""The look inside a trace, as tables and as JSON."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ...transport.trace.format import Json
from .overview import EpochRow, Overview, Volume
from .selection import time_text

JSON_FORMAT = 1
_SHOWN = 12  # agents and epochs, unless all are asked for


def as_json(overview: Overview, agents: Sequence[str], cuts: Sequence[str]) -> Json:
    def volumes(table: Mapping[str, Volume]) -> Json:
        return {name: dataclasses.asdict(volume) for name, volume in table.items()}

    return {
        "format": JSON_FORMAT,
        "first_time_us": overview.first,
        "last_time_us": overview.last,
        "cuts": list(cuts),
        "lines": dict(overview.lines),
        **dataclasses.asdict(_total(overview)),
        "retransmissions": overview.retransmissions.total(),
        "by_type": volumes(overview.by_type),
        "by_phase": volumes(overview.by_phase),
        "by_agent": {agent: _of_agent(overview, agent) for agent in overview.by_agent},
        "epochs": [dataclasses.asdict(row) | {"lost_agents": _lost(row, agents)} for row in overview.epochs],
    }


def as_text(overview: Overview, agents: Sequence[str], cuts: Sequence[str], *, everything: bool) -> str:
    if overview.first is None or overview.last is None:
        return "\n".join(["No line matches.", *(f"{cut}." for cut in cuts)])
    total, crashed = _total(overview), ", ".join(overview.crashes)
    head = [
        f"{overview.lines.total():,} lines of {len(overview.by_agent):,} agent(s), "
        f"from {time_text(overview.first)} to {time_text(overview.last)}.",
        f"Sent: {total.messages:,} messages, {total.bytes:,} bytes. Delivered: {overview.received.total():,}. "
        f"Retransmissions: {overview.retransmissions.total():,}.",
        *([f"Crashed: agent(s) {crashed}."] if crashed else []),
        *(f"{cut}." for cut in cuts),
    ]
    shown = None if everything else _SHOWN
    paragraphs = [
        head,
        _volumes("type", overview.by_type),
        _volumes("phase", overview.by_phase),
        _agents(overview, shown),
        _epochs(overview.epochs, agents, shown),
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _total(overview: Overview) -> Volume:
    volumes = overview.by_type.values()
    return Volume(sum(volume.messages for volume in volumes), sum(volume.bytes for volume in volumes))


def _of_agent(overview: Overview, agent: str) -> dict[str, int]:
    return dataclasses.asdict(overview.by_agent[agent]) | {
        "received": overview.received[agent],
        "retransmissions": overview.retransmissions[agent],
        "epochs": overview.epochs_begun[agent],
        "crashes": overview.crashes[agent],
    }


def _lost(row: EpochRow, agents: Sequence[str]) -> list[str]:
    return [
        str(agents[agent]) if 0 <= agent < len(agents) else f"number {agent}" for agent in row.lost_agents
    ]


def _volumes(title: str, table: Mapping[str, Volume]) -> list[str]:
    return _table([{title: name, **dataclasses.asdict(volume)} for name, volume in table.items()])


def _agents(overview: Overview, shown: int | None) -> list[str]:
    busiest = sorted(overview.by_agent, key=lambda agent: -overview.by_agent[agent].bytes)
    lines = _table([{"agent": agent, **_of_agent(overview, agent)} for agent in busiest[:shown]])
    hidden = len(busiest) - len(busiest[:shown])
    return lines + [f"and {hidden:,} that sent less; --all lists them"] * bool(hidden)


def _epochs(rows: list[EpochRow], agents: Sequence[str], shown: int | None) -> list[str]:
    def cells(row: EpochRow) -> dict[str, Any]:
        lost = _lost(row, agents)
        without = f", without {', '.join(lost[:5])}{f' and {len(lost) - 5:,} more' * (len(lost) > 5)}"
        return {
            "epoch": "?" if row.number is None else str(row.number),
            "ended": time_text(row.time_us),
            "agents": row.agents,
            "sensors": row.sensors_used or 0,
            "rounds": row.rounds,
            "outcome": row.outcome + without * bool(lost),
        }

    latest = rows[-shown:] if shown else rows
    hidden = len(rows) - len(latest)
    return _table(list(map(cells, latest))) + [f"and {hidden:,} earlier; --all lists them"] * bool(hidden)


def _table(rows: list[dict[str, Any]]) -> list[str]:
    """Numbers stand to the right of their columns, and text to the left."""
    columns: list[list[str]] = []
    for title, first in rows[0].items() if rows else ():
        numeric = isinstance(first, int)
        cells = [title, *(f"{row[title]:,}" if numeric else row[title] for row in rows)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
