"""`fieldmesh deploy`"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from .options import Overrides

_PROFILE, _LOCAL_RULES = "/etc/apparmor.d/mosquitto", "/etc/apparmor.d/local/mosquitto"


def deploy(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The config of a run.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where the folders go.")],
    overrides: Overrides = None,
    retire: Annotated[
        list[str] | None,
        typer.Option("--retire", metavar="ID", help="Make this agent's keys stop working. Repeatable."),
    ] = None,
) -> None:
    """Write a folder for each agent: its config, its keys and only its own readings."""
    from ..deploy.folders import deploy as write_folders

    done = write_folders(config, out, overrides or (), retire=retire or ())
    print(f"Wrote {len(done.folders):,} agent folder(s) into {out}. Give each host only its own.")
    print(f"Keep {out / '_authority'} to yourself: its key can sign for any agent.\n")
    if done.again:
        print("What changed:", *done.changes or ["No sensor, gateway or model."], sep="\n  ")
        print("What to do:", *done.steps or ["Nothing."], sep="\n  ")
        print("Every folder has a renewed certificate that works with the old ones.\n")
    agent, folder = next(iter(done.folders.items()))
    if done.needs_broker:
        print("Start the broker: ", shlex.join(["mosquitto", "-c", str(out / "_broker" / "mosquitto.conf")]))
        rules = shlex.quote(str(out / "_broker" / "apparmor"))
        print(f"  If its host has {_PROFILE}, as newer Ubuntu does, first let it use that folder:")
        print(f"  sudo tee -a {_LOCAL_RULES} < {rules} && sudo apparmor_parser -r {_PROFILE}")
    print("Start each agent: ", shlex.join(["fieldmesh", "agent", str(folder)]))
    print("Ask any of them:  ", shlex.join(["fieldmesh", "query", str(out), "--id", agent]))
    if done.advice:
        print(f"\n{done.advice}")
    for warning in done.warnings:
        typer.echo(f"warning: {warning}", err=True)
