"""`fieldmesh query`"""

from pathlib import Path
from typing import Annotated

import typer

from ...model.errors import InputError
from .options import Address, NodeId, Overrides, Timeout


def query(
    target: Annotated[
        str,
        typer.Argument(
            metavar="DIR | CONFIG.toml | HOST:PORT",
            help="What `deploy` wrote, an agent's folder, the config of a run, or a node with no keys.",
        ),
    ],
    name: NodeId = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            "--at", metavar="X,Y", help="A point: its coordinates, then any covariates. Repeatable."
        ),
    ] = None,
    points: Annotated[
        Path | None, typer.Option("--points", metavar="FILE", help="A table of points.")
    ] = None,
    health: Annotated[
        bool, typer.Option("--health", help="Ask how the node is. The default. Exits with 1 on a fault.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Have the network estimate again first.")] = False,
    address: Address = None,
    timeout: Timeout = 60.0,
    overrides: Overrides = None,
    ahead: Annotated[
        str | None,
        typer.Option("--ahead", metavar="LENGTH", help="With [time]: forecast so far, such as 2h."),
    ] = None,
    time: Annotated[
        str | None,
        typer.Option("--time", metavar="TIME", help="The map as it was then, such as 2026-03-05T14:30Z."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Write a span of past maps, as .csv or .nc.")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--start", metavar="TIME", help="Of that span. Default: the first kept map.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--end", metavar="TIME", help="Of that span. Default: the last.")
    ] = None,
    every: Annotated[
        str | None,
        typer.Option("--every", metavar="LENGTH", help="Write only one map for so long, such as 1h."),
    ] = None,
) -> None:
    """Ask a running node for the field at points, or for its health."""
    if sum(map(bool, (at, points, health))) > 1:
        raise InputError("give only one of --at, --points and --health.")
    for option, given in (("--fresh", fresh), ("--ahead", ahead), ("--time", time), ("--out", out)):
        if given and not (at or points):
            raise InputError(f"{option} goes with --at or --points.")
    if fresh and time:
        raise InputError("a past map is as it was, so --time does not go with --fresh.")
    if out and (fresh or time or as_json):
        raise InputError(
            "--out writes a span of past maps, so it does not go with --fresh, --time or --json."
        )
    if (start or end or every) and not out:
        raise InputError("--start, --end and --every go with --out.")
    import asyncio

    import orjson

    from ...agents.node.results import Health
    from ...model.clock import TimeSettings, parse_moment
    from ...model.schema import parse
    from ..deploy.querying import ask_node, describe_field, describe_health, find_node

    seconds = parse(TimeSettings, {"ahead": ahead or 0.0}, "query").ahead
    then = None if time is None else parse_moment(time, "--time")
    node = find_node(target, name, address, overrides or ())
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        if out and (wanted := at or points):
            from ..deploy.export import Export, export_span

            count, notices = runner.run(
                export_span(node, wanted, Export.of(out, start, end, every), timeout, seconds)
            )
            for notice in notices:
                typer.echo(f"warning: {notice.text}", err=True)
            print(f"Wrote {count:,} map(s) to {out}.")
            return
        found = runner.run(ask_node(node, at or points, fresh, timeout, seconds, then))
    if as_json:
        content = found.model_dump() if isinstance(found, Health) else found.as_json()
        print(orjson.dumps(content, option=orjson.OPT_INDENT_2).decode())
    else:
        print(describe_health(found) if isinstance(found, Health) else describe_field(found))
    if isinstance(found, Health):
        raise typer.Exit(0 if found.healthy else 1)
    if time and not as_json:
        span = f", of {' to '.join(found.summary.span)}" if found.summary.span else ""
        typer.echo(f"This is the estimate of epoch {found.summary.epoch}{span}.", err=True)
    if found.summary.partial:
        lost = ", ".join(found.summary.lost_agents)
        typer.echo(f"warning: The answer is partial: it lacks agent(s) {lost:.200}.", err=True)
    for warning in found.summary.warnings:
        typer.echo(f"warning: {warning}", err=True)
    if not found.summary.converged:
        typer.echo("error: the estimate did not converge.", err=True)
        raise typer.Exit(1)
