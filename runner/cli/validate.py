"""`fieldmesh validate`"""

from typing import TYPE_CHECKING

from .options import DEFAULT_OUT, NoPlot, Out, Overrides, Sources, Verbose

if TYPE_CHECKING:
    from ..validation.scores import Validation


def validate(
    sources: Sources,
    out: Out = DEFAULT_OUT,
    overrides: Overrides = None,
    no_plot: NoPlot = False,
    verbose: Verbose = False,
) -> None:
    """Score the model: how well do the other sensors predict each one?"""
    from .console import ProgressDisplay, batch_process

    with batch_process(verbose):
        import asyncio
        import textwrap

        from ...model.errors import RunError
        from ...model.geometry.space import Space
        from ..config import load_config
        from ..fleet.launch import run_job
        from ..job import load_data, prepare
        from ..validation.scores import covariance_of, validation_of, write_validation
        from .report import config_snippet

    config = load_config(sources, overrides or ())
    data = load_data(config)
    job = prepare(config, data, points=data.sites[:0])
    with ProgressDisplay() as progress:
        result = asyncio.run(run_job(job, None, progress))
    model = job.blueprint.model
    validation = validation_of(result, model, Space(data.sites, model.settings.kernel.anisotropy))
    written = write_validation(validation, result.sensors, out)
    if not no_plot:
        from ..validation.plot import plot_validation

        covariance = covariance_of(result.summary, model)
        written.append(plot_validation(validation, result, covariance, out / "validation.png"))
    paragraphs = [
        data.notes,
        _scores(validation),
        config_snippet(result.summary),
        [
            textwrap.fill(f"Warning: {warning}", 110, subsequent_indent="  ")
            for warning in validation.warnings
        ],
        [f"Wrote {path}" for path in written],
    ]
    print("\n\n".join("\n".join(lines) for lines in paragraphs if lines))
    if not validation.converged:
        raise RunError("the estimate did not converge. The warnings above say why.")


def _scores(found: "Validation") -> list[str]:
    rows = [
        ("RMSE", f"{found.rmse:.5g}", f"the plain mean of the others has {found.baseline_rmse:.5g}"),
        ("MAE", f"{found.mae:.5g}", ""),
        ("bias", f"{found.bias:.3g}", "average less prediction"),
        ("CRPS", f"{found.crps:.5g}", "lower is better"),
        ("coverage", f"{found.coverage:.1%}", "of the 95% band"),
        ("RMSE in std", f"{found.standardized_rmse:.3f}", "near 1 if the band has the right width"),
    ]
    lines = [
        f"Leave-one-out, over {found.sensors_scored:,} sensors{' on the log scale' * (found.scale == 'log')}:"
    ]
    lines += [f"  {name:<12}{value:>12}  {note}".rstrip() for name, value, note in rows]
    if skipped := len(found.sensors_not_scored):
        lines.append(
            f"Not scored: {skipped:,} sensor(s), left out as suspect or needed to determine the mean."
        )
    return lines
