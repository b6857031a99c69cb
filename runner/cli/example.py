"""`fieldmesh example` and `fieldmesh demo`: the shipped examples, and the live one."""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from ... import configs
from ...model.errors import InputError
from .agent import leave_on_signals, run_until_signal

_SHIPPED = Path(configs.__file__).parent
_USUAL_PORT = 8080


def example(
    name: Annotated[
        str | None, typer.Argument(help="The example to copy; leave it out for the list.")
    ] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to put NAME.toml.")] = Path(),
) -> None:
    """List the shipped examples, or copy one out."""
    examples = {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}
    if name is None:
        for known, path in examples.items():
            print(f"{known:<12} {path.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
        return
    if name not in examples:
        nearest = difflib.get_close_matches(name, examples, n=1)
        advice = f'Did you mean "{nearest[0]}"? ' if nearest else ""
        raise InputError(f'there is no example "{name}". {advice}Known: {", ".join(examples)}.')
    config = tomllib.loads(examples[name].read_text("utf-8"))
    named = [reference.partition(":")[0] for reference in config.get("plugins", {}).values()]
    named += [path for key in ("readings", "sensors") if (path := config.get("data", {}).get(key))]
    _copy([examples[name], *(_SHIPPED / path for path in named)], folder)
    print(f"Run it with: fieldmesh run {folder / examples[name].name}")


def _copy(files: list[Path], folder: Path) -> None:
    try:
        for file in files:
            if (target := folder / file.name).exists() and target.read_bytes() != file.read_bytes():
                raise InputError(
                    f"{target} exists and differs from the example. Move it, or name another folder."
                )
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            (folder / file.name).write_bytes(file.read_bytes())
            print(f"Wrote {folder / file.name}")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}.") from None


def demo(
    web: Annotated[
        str | None,
        typer.Option(
            "--web", metavar="HOST:PORT", help="Serve the map here. Default: a free port on loopback."
        ),
    ] = None,
) -> None:
    """Start a live network of four gateways with simulated sensors, and serve its map until Ctrl-C."""
    leave_on_signals()
    from ..demo.greenhouse import run_greenhouse

    address = web or f"127.0.0.1:{_free_port()}"
    story = (
        f"The live map is at http://{address}/\n\n"
        "Four gateways estimate a greenhouse's temperature from 32 simulated thermometers. One of those reads too\n"
        "warm and one is silent, and each minute a gateway drops out for 15 seconds. Stop with Ctrl-C."
    )
    run_until_signal(run_greenhouse(address, lambda: print(story, flush=True)))


def _free_port() -> int:
    import socket

    try:
        probe = socket.create_server(("127.0.0.1", _USUAL_PORT))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return probe.getsockname()[1]
