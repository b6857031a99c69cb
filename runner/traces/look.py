"""A look inside traces. It recomputes nothing, so it works on those of every release."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import get_args

import orjson

from ...agents.events import Output
from ...model.errors import InputError
from ...model.schema import suggest
from ...protocols.messages import Message
from ...transport.trace import format
from ...transport.trace.reader import open_traces
from .overview import Overview, convergence
from .plot import plot_convergence
from .selection import Selection, parse_time
from .tables import as_json, as_text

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
