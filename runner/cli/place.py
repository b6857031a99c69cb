"""`fieldmesh place`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...model.errors import InputError
from .options import DEFAULT_OUT, Address, NodeId, NoPlot, Out, Overrides, Timeout

if TYPE_CHECKING:
    from ...model.posterior.placement import Action, Advice

Source = Annotated[
    str,
    typer.Argument(
        metavar="FIELD.model | DIR | HOST:PORT",
        help="A file from `fieldmesh run --save`, or a running node as for `fieldmesh query`.",
    ),
]
Add = Annotated[int, typer.Option("--add", metavar="N", help="Sensors to add.")]
Remove = Annotated[int, typer.Option("--remove", metavar="N", help="Sensors to spare.")]
Candidates = Annotated[
    Path | None,
    typer.Option(
        "--candidates", metavar="FILE", help="A table of possible places. Default: the map's points."
    ),
]


def place(
    source: Source,
    add: Add = 0,
    remove: Remove = 0,
    candidates: Candidates = None,
    out: Out = DEFAULT_OUT,
    overrides: Overrides = None,
    no_plot: NoPlot = False,
    name: NodeId = None,
    address: Address = None,
    timeout: Timeout = 60.0,
) -> None:
    """Say where more sensors would help most, and which could be spared."""
    from .console import batch_process

    with batch_process():
        import asyncio

        from ...files.outputs.table import write_table
        from ...model.posterior.placement import advice_table
        from ..deploy.querying import ask_advice, find_node, names_a_node
        from ..job import check_folder, require_no_inputs

    if min(add, remove) < 0 or not (add or remove):
        raise InputError("say how many sensors to add or to spare, with --add or --remove.")
    target = out / "placement.csv"
    if candidates is not None:
        require_no_inputs({str(candidates.resolve())}, [target])
    check_folder(out)
    counts: dict[Action, int] = {"add": add, "remove": remove}
    wanted: dict[Action, int] = {action: count for action, count in counts.items() if count}
    if names_a_node(source):
        node = find_node(source, name, address, overrides or ())
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            advice = runner.run(ask_advice(node, wanted, candidates, timeout))
        aim, views = "of the map", []
    else:
        advice, aim, views = _of_saved(
            Path(source), wanted, candidates, overrides or [], None if no_plot else out
        )
    written = [write_table(target, advice_table(advice)), *views]
    for each in advice:
        before, after = each.variance[[0, -1]] ** 0.5
        print(
            f"To {each.action} {len(each.sites)} sensor(s) takes the typical std {aim} "
            f"from {before:.4g} to {after:.4g}."
        )
    for path in written:
        print(f"Wrote {path}")


def _of_saved(
    path: Path, wanted: "dict[Action, int]", candidates: Path | None, overrides: list[str], out: Path | None
) -> "tuple[list[Advice], str, list[Path]]":
    """The advice, what it aims at, and the picture and the page that are written into `out`."""
    from ..fitted.advice import listed_candidates
    from ..fitted.field import load
    from ..scene import write_placement_views

    fitted = load(path, overrides=overrides)
    backdrop = fitted.job.backdrop()
    among = candidates and listed_candidates(fitted.job, candidates)
    advice = [
        fitted.to_add(count, among) if action == "add" else fitted.to_spare(count)
        for action, count in wanted.items()
    ]
    aim = "of the map" if fitted.area_aims is None else "of the areas' means"
    return advice, aim, [] if out is None else write_placement_views(fitted.result(), advice, out, backdrop)
