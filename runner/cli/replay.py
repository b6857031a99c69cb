"""`fieldmesh replay`"""

from pathlib import Path
from typing import Annotated

import typer

from ...model.errors import InputError, RunError
from .options import NoPlot, Out, Verbose

Traces = Annotated[
    list[Path],
    typer.Argument(metavar="TRACE...", help="A trace, or the files of several nodes of one network."),
]
_Agent = Annotated[str | None, typer.Option("--agent", metavar="ID", help="Replay this agent alone.")]
_Exact = Annotated[bool, typer.Option("--exact", help="Ask for the same bits.")]
_Tolerance = Annotated[
    float,
    typer.Option(
        "--tolerance", metavar="X", help="How far numbers may differ, against their field's largest."
    ),
]
_Epoch = Annotated[
    int | None, typer.Option("--epoch", metavar="N", help="Write the result of this epoch, not of the last.")
]
_Plugins = Annotated[
    list[str] | None,
    typer.Option(
        "--plugin", metavar="NAME=FILE.py:ATTRIBUTE", help="Your code for a plug-in that the model names."
    ),
]
_Recorded = Annotated[
    bool, typer.Option("--recorded", help="Write the recorded result, and recompute nothing.")
]
_Today = Annotated[
    bool,
    typer.Option("--today", help="Of a trace of other algorithms, write what today's make of its readings."),
]
TOLERANCE = 1e-6
_DEFAULT_OUT = Path("replayed")  # not the run's own folder, so that the two can be compared


def replay(
    traces: Traces,
    agent: _Agent = None,
    out: Out = _DEFAULT_OUT,
    exact: _Exact = False,
    tolerance: _Tolerance = TOLERANCE,
    epoch: _Epoch = None,
    plugins: _Plugins = None,
    recorded: _Recorded = False,
    today: _Today = False,
    no_plot: NoPlot = False,
    verbose: Verbose = False,
) -> None:
    """Run the agents again on the inputs in a trace, and compare what they do with the record."""
    from .console import batch_process

    if not 0 <= tolerance < 1:
        raise InputError(f"--tolerance must be at least 0 and below 1, not {tolerance:g}.")
    if recorded and (exact or today):
        raise InputError("--recorded recomputes nothing, so it does not go with --exact or --today.")
    with batch_process(verbose):
        from ...agents.plugins import load_plugins
        from ..traces.replay import describe_agreement, describe_divergence, replay_traces
        from ..writing import write_result
        from .report import describe

    code = load_plugins(dict(map(_named, plugins or ())), Path())
    allowed = None if recorded else 0.0 if exact else tolerance
    replayed = replay_traces(traces, tolerance=allowed, agent=agent, epoch=epoch, plugins=code, today=today)
    if replayed.divergence is not None:
        raise RunError(describe_divergence(replayed.divergence))
    if replayed.tally is not None:
        print(describe_agreement(replayed.tally, tolerance))
    for notice in replayed.notices:
        print(notice.text)
    if (result := replayed.result) is None:
        failure = replayed.failure and f"The recorded estimate failed: {replayed.failure}"
        print(failure or "The trace ends before it has a whole result.", "No files were written.")
        return
    plot = not no_plot and len(result.field.mean) > 0
    print("\n" + describe(result, write_result(result, out, replayed.output, plot=plot)))


def _named(plugin: str) -> tuple[str, str]:
    name, equals, reference = plugin.partition("=")
    if not name or not equals:
        raise InputError(f'--plugin {plugin}: write it as name=file.py:attribute, such as "rod=rod.py:rod".')
    return name, reference
