"""`fieldmesh predict`"""

from .options import DEFAULT_OUT, NoPlot, Out, Overrides, Saved


def predict(
    saved: Saved, out: Out = DEFAULT_OUT, overrides: Overrides = None, no_plot: NoPlot = False
) -> None:
    """Ask a saved field about other points or areas, with no new fit."""
    from .console import batch_process, wrapped

    with batch_process():
        from ..fitted.field import load
        from ..job import check_outputs
        from ..writing import write_result

    fitted = load(saved, overrides=overrides or ())
    job = fitted.job
    check_outputs(job, out)
    result = fitted.result()
    written = write_result(result, out, job.config.settings.output, plot=not no_plot, backdrop=job.backdrop())
    for warning in result.summary.warnings:
        print(wrapped(f"Warning: {warning}"))
    for path in written:
        print(f"Wrote {path}")
