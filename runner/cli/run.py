"""`fieldmesh run`"""

import typer

from .options import DEFAULT_OUT, NoPlot, Out, Overrides, Sources, Trace, Verbose


def run(
    sources: Sources,
    out: Out = DEFAULT_OUT,
    overrides: Overrides = None,
    trace: Trace = None,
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

    job = asking(lambda given: prepare(load_config(sources, given)), overrides)
    check_outputs(job, out)
    with ProgressDisplay() as progress:
        result = asyncio.run(run_job(job, trace, progress))
    written = write_result(result, out, job.config.settings.output, plot=not no_plot, backdrop=job.backdrop())
    print(describe(result, written))
    if not result.summary.converged:
        typer.echo("error: the estimate did not converge. The warnings above say why.", err=True)
        raise typer.Exit(1)
