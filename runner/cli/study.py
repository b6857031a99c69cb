"""`fieldmesh study`"""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...model.errors import InputError, RunError
from .options import NoPlot, Out, Overrides, Sources

if TYPE_CHECKING:
    from ..lab.tables import Study

_Vary = Annotated[
    list[str] | None,
    typer.Option(
        "--vary", metavar="SECTION.KEY=A,B,...", help="Run with each of these values. May be repeated."
    ),
]
_Seeds = Annotated[int, typer.Option("--seeds", help="How many seeds, from the config's on.")]
_Workers = Annotated[int | None, typer.Option("--workers", help="Processes; by default one for each core.")]
_CAUSES = 5  # that are printed


def study(
    sources: Sources,
    vary: _Vary = None,
    seeds: _Seeds = 1,
    out: Out = Path("study"),
    overrides: Overrides = None,
    workers: _Workers = None,
    no_plot: NoPlot = False,
) -> None:
    """Run a job for each combination of some settings and each seed, and compare the runs."""
    from ..config import values_of
    from ..lab.study import study as run_study
    from .console import ProgressDisplay

    varied: dict[str, list[object]] = {}
    for given in vary or ():
        key, equals, text = (part.strip() for part in given.partition("="))
        if not equals or not text or key in varied:
            raise InputError(
                f'--vary {given}: give each key once, with its values, as in "faults.loss=0,0.2".'
            )
        varied[key] = values_of(text)
    with ProgressDisplay() as progress:
        found = run_study(
            sources,
            varied,
            seeds,
            workers,
            out=out,
            overrides=overrides or (),
            plot=not no_plot,
            on_progress=progress,
        )
    causes = Counter(run["error"] for run in found if run["error"] is not None)
    paragraphs = [
        _table(found),
        [f"{count:,} run(s) failed: {cause}" for cause, count in causes.most_common(_CAUSES)],
        [f"Wrote {path}" for path in found.written],
    ]
    print("\n\n".join("\n".join(lines) for lines in paragraphs if lines))
    if causes.total() == len(found):
        raise RunError("every run failed.")


def _table(found: "Study") -> list[str]:
    from ..lab.tables import SCORES, shown

    summary = found.summary
    scores = [name for name in SCORES if any(row[name] is not None for row in summary)]
    lines = [[*found.varied, "converged", *scores]]
    for row in summary:
        lines.append([*(shown(row[key]) for key in found.varied), f"{row['converged']} of {row['runs']}"])
        for name in scores:
            mean, upper = row[name], row[f"{name}_upper"]
            spread = "" if upper is None else f" ± {_number(upper - mean, 2)}"
            lines[-1].append("" if mean is None else _number(mean, 3) + spread)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    title = f"{len(found):,} runs. Means over the seeds, with their 95% intervals:"
    return [title, *("  ".join(map(str.rjust, line, widths)) for line in lines)]


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if value >= 10**digits - 0.5 else f"{value:.{digits}g}"
