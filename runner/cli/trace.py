"""`fieldmesh trace`"""

from pathlib import Path
from typing import Annotated

import typer

from ...model.errors import InputError
from .replay import Traces

_Agents = Annotated[
    list[str] | None, typer.Option("--agent", metavar="ID", help="Only the lines of this agent.")
]
_Types = Annotated[
    list[str] | None, typer.Option("--type", metavar="TYPE", help="Only lines or messages of this type.")
]
_Since = Annotated[
    str | None,
    typer.Option("--since", metavar="TIME", help="From this time on: seconds from the start, or a date."),
]
_Until = Annotated[str | None, typer.Option("--until", metavar="TIME", help="Only before this time.")]
_Lines = Annotated[bool, typer.Option("--lines", help="Print the lines themselves.")]
_Json = Annotated[bool, typer.Option("--json", help="Print the counts as JSON.")]
_All = Annotated[bool, typer.Option("--all", help="List every agent and epoch.")]
_Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE.png", help="Plot convergence against rounds.")
]
_Html = Annotated[
    Path | None, typer.Option("--html", metavar="FILE.html", help="Write a page that plays it.")
]
_Epoch = Annotated[int | None, typer.Option("--epoch", metavar="N", help="Plot this epoch, not the last.")]


def trace(
    traces: Traces,
    agents: _Agents = None,
    types: _Types = None,
    since: _Since = None,
    until: _Until = None,
    lines: _Lines = False,
    as_json: _Json = False,
    everything: _All = False,
    plot: _Plot = None,
    epoch: _Epoch = None,
    html: _Html = None,
) -> None:
    """Look inside a trace: messages and bytes by type, phase and agent; retransmissions; epochs."""
    from ..traces.look import Look

    if lines and as_json:
        raise InputError("give --lines or --json, not both. The lines are JSON as they are.")
    if epoch is not None and plot is None:
        raise InputError("--epoch chooses what to plot, so it needs --plot.")
    look = Look(traces, agents or (), types or (), since, until)
    if lines:
        for text in look.texts():
            typer.echo(text)
        for cut in look.cuts:
            typer.echo(f"{cut}.", err=True)
    else:
        print(look.json() if as_json else look.text(everything=everything))
    if plot is not None:
        typer.echo(f"Wrote {look.plot(plot, epoch)}", err=lines or as_json)
    if html is not None:
        typer.echo(f"Wrote {look.page(html)}", err=lines or as_json)
