"""`fieldmesh agent` and `fieldmesh sensor`: what is run on a gateway."""

import logging
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...model.errors import InputError
from .options import Overrides, Trace

if TYPE_CHECKING:
    from ...agents.node.node import Node
    from ...agents.node.setup import NodeSetup

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def agent(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG.toml | DIR", help="What `deploy` wrote, or the config of a run.")
    ],
    name: Annotated[str | None, typer.Option("--id", metavar="ID", help="The agent to run.")] = None,
    store: Annotated[
        Path | None, typer.Option("--store", metavar="FILE", help="Keep live readings in this SQLite file.")
    ] = None,
    overrides: Overrides = None,
    trace: Trace = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Log only warnings and errors.")] = False,
    web: Annotated[
        str | None,
        typer.Option("--web", metavar="HOST:PORT", help="Serve the live map, health and metrics here."),
    ] = None,
) -> None:
    """Run one node until SIGTERM or Ctrl-C. It logs to standard error."""
    leave_on_signals()
    from ...agents.node.node import Node

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("fieldmesh").setLevel(logging.WARNING if quiet else logging.INFO)
    setup = _setup(config, name, store, overrides or [])
    node = Node(setup if web is None else setup.serving(web), trace=trace)
    run_until_signal(_serve(node))


def sensor(
    action: Annotated[str, typer.Argument(metavar="add | move | remove | list")],
    config: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of the node that owns the sensor.")
    ],
    which: Annotated[str | None, typer.Argument(metavar="SENSOR", help="Its id.")] = None,
    at: Annotated[
        str | None, typer.Option("--at", metavar="X,Y", help="Its coordinates, then any covariates.")
    ] = None,
    name: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="The agent, if DIR holds several.")
    ] = None,
    store: Annotated[
        Path | None, typer.Option("--store", metavar="FILE", help="The node's store, if it was given one.")
    ] = None,
) -> None:
    """Change the sensors of a sharing node, whether it runs or not. The other nodes follow."""
    if action not in ("add", "move", "remove", "list"):
        raise InputError(f'say add, move, remove or list, not "{action}".')
    if (which is None) != (action == "list"):
        raise InputError("list takes no sensor." if which else f"say which sensor to {action}.")
    if (at is None) == (action in ("add", "move")):
        raise InputError(
            "--at goes with add or move." if at else "say where the sensor stands, with --at X,Y."
        )
    from ..deploy.querying import change_sensors

    print(change_sensors(_setup(config, name, store, []), action, which or "", at or ""))


def leave_on_signals() -> None:
    """While a command that serves is still loading."""
    for number in _SIGNALS:
        signal.signal(number, _leave)


def _leave(*_: object) -> None:
    sys.exit(0)


def run_until_signal(work: Coroutine[None, None, None]) -> None:
    """SIGTERM or Ctrl-C cancels it, once, so that it can stop in order."""
    import asyncio

    # aiomqtt needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner, suppress(asyncio.CancelledError):
        loop = runner.get_loop()
        task = loop.create_task(work)

        def stop(*_: object) -> None:
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            if not loop.is_closed():
                loop.call_soon_threadsafe(task.cancel)

        for number in _SIGNALS:
            signal.signal(number, stop)
        loop.run_until_complete(task)


async def _serve(node: "Node") -> None:
    async with node:
        await node.serve_forever()


def _setup(config: Path, name: str | None, store: Path | None, overrides: list[str]) -> "NodeSetup":
    from ...agents.node.setup import load_setup
    from ..deploy.querying import node_file

    if (path := node_file(config, name)) is None:
        from ..deploy.plan import node_setup

        if name is None:
            raise InputError(f"{config} is the config of a whole network. Say which agent to run, with --id.")
        setup = node_setup(config, name, overrides=overrides)
        if not setup.settings.live.sources:  # no reading can come in, so leave no file behind
            setup = replace(setup, settings=setup.settings.model_copy(update={"store": None}))
    elif overrides:
        raise InputError(f"--set goes with the config of a run. Edit {path}, or deploy again with --set.")
    else:
        setup = load_setup(path)
        if name not in (None, setup.agent):
            raise InputError(f'{path} is the config of agent "{setup.agent}", not of "{name}".')
    if store is not None:
        setup = replace(setup, settings=setup.settings.model_copy(update={"store": str(store.absolute())}))
    return setup
