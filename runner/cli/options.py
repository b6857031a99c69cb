"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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
DEFAULT_OUT = Path("out")
