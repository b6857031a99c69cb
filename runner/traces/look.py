"""The look inside a trace that `fieldmesh trace` gives: as text, as JSON, and as a plot of convergence."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import orjson

from ...agents.events import Output
from ...model.errors import InputError
from ...model.schema import suggest
from ...protocols.messages import Message
from ...transport.trace import format
from ...transport.trace.format import Json
from ...transport.trace.reader import open_traces
from ...views.figure import new_figure, plain
from ..scene import save_figure
from .overview import EpochRow, Overview, Point, Selection, Volume, convergence, parse_time, time_text

_TYPES = sorted(
    {kind.__name__ for kind in (*get_args(Message), *get_args(Output))}
    | {*format.INPUTS, *format.NOTES, format.START, format.OPERAND, format.REJECTION}
)


class Look:
    """At the lines of some agents, types and times. An empty list or None admits all."""

    def __init__(
        self,
        paths: Sequence[Path],
        agents: Sequence[str],
        types: Sequence[str],
        since: str | None,
        until: str | None,
    ) -> None:
        self._traces = open_traces(paths)
        listed = self._traces[0].header()["blueprint"].get("agents")
        self._agents: list[str] = list(map(str, listed)) if isinstance(listed, list) else []
        for agent in set(agents).difference(self._agents):
            raise InputError(
                f'--agent: the roster has no agent "{agent}". {suggest(agent, self._agents[:20])}'
            )
        self._types, start = types, self._traces[0].start
        self._selection = Selection(
            frozenset(agents),
            frozenset(name.lower() for name in types),
            -math.inf if since is None else parse_time(since, start, "--since"),
            math.inf if until is None else parse_time(until, start, "--until"),
        )

    @property
    def cuts(self) -> list[str]:
        return [trace.cut for trace in self._traces if trace.cut]

    def texts(self) -> Iterator[bytes]:
        line = None
        for line in self._selection.lines(self._traces):
            yield line.text.strip()
        if line is None:
            self._suspect_a_slip()

    def text(self, *, everything: bool) -> str:
        return as_text(self._overview, self._agents, self.cuts, everything=everything)

    def json(self) -> str:
        return orjson.dumps(
            as_json(self._overview, self._agents, self.cuts), option=orjson.OPT_INDENT_2
        ).decode()

    def plot(self, path: Path, number: int | None) -> Path:
        """Of the epoch with that number, or else the last of those that most agents finished."""
        if path.suffix.lower() != ".png":
            raise InputError(f"--plot {path}: the picture is a PNG file, so its name must end in .png.")
        selection = dataclasses.replace(self._selection, types=frozenset[str]())
        overview = self._count(selection) if self._types else self._overview
        epochs = [row for row in overview.epochs if number in (None, row.number)]
        if not epochs:
            which = "no epoch" if number is None else f"no epoch {number}"
            raise InputError(f"--plot: the chosen lines hold {which} that came to an end.")
        epoch = max(reversed(epochs), key=lambda row: row.agents)
        return plot_convergence(convergence(selection.lines(self._traces), epoch.key), epoch, path)

    def page(self, path: Path) -> Path:
        """Writes the page that plays the chosen lines. The types choose among its messages."""
        from .playback import write_playback

        return write_playback(self._traces, self._selection, path)

    @cached_property
    def _overview(self) -> Overview:
        overview = self._count(self._selection)
        if not overview.lines:
            self._suspect_a_slip()
        return overview

    def _count(self, selection: Selection) -> Overview:
        overview = Overview()
        for line in selection.lines(self._traces):
            overview.add(line)
        return overview

    def _suspect_a_slip(self) -> None:
        """Only once nothing has matched: the trace of another release may have types that this one has not."""
        for name in self._types:
            if name.lower() not in map(str.lower, _TYPES):
                raise InputError(
                    f'--type: no line or message is of the type "{name}". {suggest(name, _TYPES)}'
                )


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
    if hidden := len(busiest) - len(busiest[:shown]):
        lines.append(f"and {hidden:,} that sent less; --all lists them")
    return lines


def _epochs(rows: list[EpochRow], agents: Sequence[str], shown: int | None) -> list[str]:
    def cells(row: EpochRow) -> dict[str, Any]:
        outcome = row.outcome
        if lost := _lost(row, agents):
            outcome += f", without {', '.join(lost[:5])}"
        if len(lost) > 5:
            outcome += f" and {len(lost) - 5:,} more"
        return {
            "epoch": "?" if row.number is None else str(row.number),
            "ended": time_text(row.time_us),
            "agents": row.agents,
            "sensors": row.sensors_used or 0,
            "rounds": row.rounds,
            "outcome": outcome,
        }

    latest = rows[-shown:] if shown else rows
    lines = _table(list(map(cells, latest)))
    if hidden := len(rows) - len(latest):
        lines.append(f"and {hidden:,} earlier; --all lists them")
    return lines


def _table(rows: list[dict[str, Any]]) -> list[str]:
    """Numbers stand to the right of their columns, and text to the left."""
    columns: list[list[str]] = []
    if rows:
        for title, first in rows[0].items():
            numeric = isinstance(first, int)
            cells = [title, *(f"{row[title]:,}" if numeric else row[title] for row in rows)]
            width = max(map(len, cells))
            columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def plot_convergence(points: Sequence[Point], epoch: EpochRow, path: Path) -> Path:
    """Above, the residuals of each phase that has them. Below, which phase each round belongs to."""
    if not points:
        raise InputError(
            "--plot: the chosen lines do not hold the course of an estimate. Widen the filter. "
            "(Sharing agents estimate alone, so their traces hold none.)"
        )
    phases = list(dict.fromkeys(point.phase for point in points))
    figure = new_figure(9, 4.2 + 0.22 * len(phases))
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3.6, 0.22 * len(phases)])
    ends = [point.round for point in points[1:]] + [max(epoch.rounds, points[-1].round)]
    for row, phase in enumerate(phases):
        colour = f"C{row % 10}"
        spans = [(p.round, end - p.round) for p, end in zip(points, ends, strict=True) if p.phase == phase]
        bottom.broken_barh(spans, (row - 0.4, 0.8), color=colour, linewidth=0.8)
        rounds, residuals = _curve(points, phase)
        if rounds:
            top.plot(rounds, residuals, ".-", color=colour, linewidth=1, markersize=4, label=plain(phase))
    title = f"Epoch {epoch.number}: {epoch.outcome:.70}"
    if epoch.rounds:
        title += f" after {epoch.rounds:,} rounds"
    top.set(yscale="log", ylabel="residual, at the agent where it is largest", title=plain(title))
    top.grid(alpha=0.3)
    if top.lines:
        top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    bottom.set_yticks(range(len(phases)), map(plain, phases))
    bottom.set(xlabel="round", xlim=(0, None), ylim=(len(phases) - 0.4, -0.6))
    return save_figure(figure, path)


def _curve(points: Sequence[Point], phase: str) -> tuple[list[float], list[float]]:
    """The line is broken where the residual leaps up, as it does when a solver starts on its next system."""
    rounds: list[float] = []
    residuals: list[float] = []
    for point in points:
        if point.phase == phase and point.residual is not None and 0 < point.residual < math.inf:
            if residuals and point.residual > 1e3 * residuals[-1]:
                rounds.append(math.nan)
                residuals.append(math.nan)
            rounds.append(point.round)
            residuals.append(point.residual)
    return rounds, residuals
