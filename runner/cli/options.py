"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from ...model.errors import InputError


def _bounded(timeout: float) -> float:
    if not 0 < timeout <= 3600:
        raise InputError("--timeout must be above 0 and at most 3600 seconds.")
    return timeout


Sources = Annotated[
    list[Path],
    typer.Argument(metavar="CONFIG.toml | READINGS.csv...", help="A config, or tables of readings."),
]
Saved = Annotated[Path, typer.Argument(metavar="FIELD.model", help="A file from `fieldmesh run --save`.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the output files.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="SECTION.KEY=VALUE", help="Change a setting. The value is TOML, or else text."
    ),
]
Trace = Annotated[
    Path | None,
    typer.Option("--trace", metavar="FILE", help="Record a trace; gzipped if the name ends in .gz."),
]
NoPlot = Annotated[bool, typer.Option("--no-plot", help="Write no picture and no page.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Log what the agents do, to standard error.")]
NodeId = Annotated[
    str | None, typer.Option("--id", metavar="ID", help="The node to ask. Default: the first that answers.")
]
Address = Annotated[
    str | None, typer.Option("--address", metavar="HOST:PORT", help="Reach the node here instead.")
]
Timeout = Annotated[
    float, typer.Option("--timeout", metavar="SECONDS", help="For a node's answer.", callback=_bounded)
]
DEFAULT_OUT = Path("out")
