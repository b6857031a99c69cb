"""`fieldmesh example`"""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from ... import configs
from ...model.errors import InputError

_SHIPPED = Path(configs.__file__).parent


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
    plugins = tomllib.loads(examples[name].read_text("utf-8")).get("plugins", {})
    _copy(
        [examples[name], *(_SHIPPED / reference.partition(":")[0] for reference in plugins.values())], folder
    )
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
