"""`fieldmesh run`"""

from pathlib import Path
from typing import Annotated

import typer

from .options import DEFAULT_OUT, NoPlot, Out, Overrides, Sources, Trace, Verbose

Save = Annotated[
    Path | None,
    typer.Option(
        "--save", metavar="FILE", help="Keep the fitted field, with the sensors' summaries, in a file."
    ),
]


def run(
    sources: Sources,
    out: Out = DEFAULT_OUT,
    overrides: Overrides = None,
    trace: Trace = None,
    save: Save = None,
    no_plot: NoPlot = False,
    verbose: Verbose = False,
) -> None:
    """Estimate the field with a network of agents on this host."""
    from .console import ProgressDisplay, asking, batch_process

    with batch_process(verbose):
        import asyncio

        from ..config import load_config
        from ..fleet.launch import run_job
        from ..job import check_outputs, prepare
        from ..writing import write_result
        from .report import describe

    job = asking(lambda given: prepare(load_config(sources, given), quick=trace is None), overrides)
    check_outputs(job, out, save)
    keep = save is not None or job.config.settings.predict.beyond_the_map
    with ProgressDisplay() as progress:
        result = asyncio.run(run_job(job, trace, progress, keep=keep))
    written = write_result(result, out, job.config.settings.output, plot=not no_plot, backdrop=job.backdrop())
    if save is not None:
        result.save(save)
        written.append(save)
    print(describe(result, written))
    if not result.summary.converged:
        typer.echo("error: the estimate did not converge. The warnings above say why.", err=True)
        raise typer.Exit(1)
