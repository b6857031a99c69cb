"""`fieldmesh place`"""

from pathlib import Path
from typing import Annotated

import typer

from .options import DEFAULT_OUT, NoPlot, Out, Overrides, Saved

Add = Annotated[int, typer.Option("--add", metavar="N", help="Sensors to add.")]
Remove = Annotated[int, typer.Option("--remove", metavar="N", help="Sensors to spare.")]
Candidates = Annotated[
    Path | None,
    typer.Option(
        "--candidates", metavar="FILE", help="A table of possible places. Default: the map's points."
    ),
]


def place(
    saved: Saved,
    add: Add = 0,
    remove: Remove = 0,
    candidates: Candidates = None,
    out: Out = DEFAULT_OUT,
    overrides: Overrides = None,
    no_plot: NoPlot = False,
) -> None:
    """Say where more sensors would help most, and which could be spared."""
    from .console import batch_process

    with batch_process():
        from ...files.outputs.table import write_table
        from ...model.errors import InputError
        from ..fitted.advice import advice_table, draw_advice, listed_candidates
        from ..fitted.field import load
        from ..scene import save_figure

    if min(add, remove) < 0 or not (add or remove):
        raise InputError("say how many sensors to add or to spare, with --add or --remove.")
    target = out / "placement.csv"
    if candidates is not None and candidates.resolve() == target.resolve():
        raise InputError(
            f"{target} is an input, and the result would replace it. Choose another folder with --out."
        )
    fitted = load(saved, overrides=overrides or ())
    advice = [fitted.to_add(add, candidates and listed_candidates(fitted.job, candidates))] if add else []
    if remove:
        advice.append(fitted.to_spare(remove))
    written = [write_table(target, advice_table(advice))]
    if not no_plot:
        written.append(save_figure(draw_advice(fitted.posterior.layout.sites, advice), out / "placement.png"))
    for each in advice:
        before, after = each.variance[[0, -1]] ** 0.5
        print(
            f"To {each.action} {len(each.sites)} sensor(s) takes the typical std from {before:.4g} to {after:.4g}."
        )
    for path in written:
        print(f"Wrote {path}")
