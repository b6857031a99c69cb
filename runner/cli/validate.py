"""`fieldmesh validate`"""

from collections.abc import Iterable, Sequence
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
    """Score the model: how well do the other sensors predict each one, and whole blocks of them?"""
    from .console import ProgressDisplay, asking, batch_process, wrapped

    with batch_process(verbose):
        import asyncio

        from ...files.inputs.dataset import Dataset
        from ...model.errors import RunError
        from ..config import Config, load_config
        from ..job import check_validation_outputs, load_data
        from ..validation.validate import validate_job, write_validated
        from .report import about_model

    def load(given: Sequence[str]) -> tuple[Config, Dataset]:
        config = load_config(sources, given)
        return config, load_data(config)

    config, readings = asking(load, overrides)
    check_validation_outputs(config, out)
    with ProgressDisplay() as progress:
        found = asyncio.run(validate_job(config, readings, on_progress=progress))
    validation, data = found.validation, found.result.data
    written = write_validated(found, out, plot=not no_plot)
    warnings = [f"Warning: {warning}" for warning in validation.warnings]
    paragraphs = [
        data.notes if data else (),
        _scores(validation),
        about_model(found.result.summary),
        [wrapped(warning) for warning in warnings],
        [f"Wrote {path}" for path in written],
        [wrapped(f"Verdict: {validation.verdict}")],
    ]
    print("\n\n".join("\n".join(lines) for lines in paragraphs if lines))
    if not validation.converged:
        raise RunError("the estimate did not converge. The warnings above say why.")


_ROWS = (
    ("RMSE", "{0.rmse:.5g}", ""),
    ("plain mean's", "{0.baseline_rmse:.5g}", "RMSE of the plain mean of the others"),
    ("MAE", "{0.mae:.5g}", ""),
    ("bias", "{0.bias:.3g}", "average less prediction"),
    ("CRPS", "{0.crps:.5g}", "lower is better"),
    ("interval", "{0.interval_score:.5g}", "score of the 95% band: lower is better"),
    ("coverage", "{0.coverage:.1%}", "of the 95% band"),
    ("where high", "{0.high_coverage:.1%}", "the same in the fifth that is predicted highest"),
    ("RMSE in std", "{0.standardized_rmse:.3f}", "near 1 if the band has the right width"),
)


def _scores(found: "Validation") -> list[str]:
    if not found.tests:
        columns = {"one sensor": found, "a block": found.blocks}
        blocks = f", and {found.blocks.blocks:,} whole blocks left out" if found.blocks else ""
        title = f"Leave-one-out, over {found.sensors_scored:,} sensors{blocks}"
    else:
        columns, first = found.tests, next(iter(found.tests.values()))
        title = f"Over {first.cells:,} cells of {found.sensors_scored:,} sensors"
        if found.calibration is not None:
            title = "Over " + ", ".join(
                f"{scores.cells:,} cells of {name}" for name, scores in found.tests.items()
            )
    columns = {name: scores for name, scores in columns.items() if scores is not None}
    lines = [f"{title}:", _row("left out", list(columns), "")]
    rows = [row for row in _ROWS if found.high_coverage is not None or row[0] != "where high"]
    lines += [_row(name, map(form.format, columns.values()), note) for name, form, note in rows]
    lines += _rivals(found)
    if skipped := len(found.sensors_not_scored):
        why = "with no readings" if found.stations else "left out as faulty or needed to determine the mean"
        why = why if found.calibration is None else "which no test leaves out"
        lines.append(f"Not scored: {skipped:,} sensor(s), {why}.")
    return lines


def _row(name: str, values: Iterable[str], note: str) -> str:
    return f"  {name:<12}{''.join(f'{value:>12}' for value in values)}  {note}".rstrip()


def _rivals(found: "Validation") -> list[str]:
    from ..validation.scores import RIVALS

    return [
        f"{'In' if test == 'stretches' else 'At'} {test}, {name} has RMSE {rival.rmse:.4g} on {rival.cells:,} cells, "
        f"and the model {rival.model_rmse:.4g}."
        for test, scores in found.tests.items()
        for key, name in RIVALS.items()
        if (rival := getattr(scores, key))
    ]
