"""The files that a run leaves in its output folder."""

from pathlib import Path

from ..files.outputs.atomic import replacing
from ..files.outputs.formats import OutputSettings, write_for_gis
from ..files.outputs.table import write_table
from ..views.backdrop import Backdrop
from .result import Result
from .scene import write_views


def write_result(
    result: Result, out: Path, settings: OutputSettings, *, plot: bool, backdrop: Backdrop | None = None
) -> list[Path]:
    """Write the result into the folder `out`, and return the files' paths."""
    written = [
        write_table(out / "field.csv", result.field.columns()),
        write_table(out / "sensors.csv", result.sensors.columns()),
        out / "summary.json",
    ]
    with replacing(written[-1]) as draft:
        draft.write_bytes(result.summary.model_dump_json(indent=2).encode() + b"\n")
    if result.series is not None:
        written.append(write_table(out / "series.csv", result.series.columns()))
    if result.calibration is not None:
        written.append(write_table(out / "calibration.csv", result.calibration.columns()))
    if result.areas is not None:
        written.append(write_table(out / "areas.csv", result.areas.columns()))
    if result.draws is not None and "netcdf" not in settings.formats:
        field = result.field.columns()
        places = {name: field[name] for name in (*result.field.points.axes, "time") if name in field}
        draws = {f"draw_{number}": draw for number, draw in enumerate(result.draws, 1)}
        written.append(write_table(out / "draws.csv", places | draws))
    if result.convergence is not None:
        written.append(write_table(out / "convergence.csv", result.convergence))
        if plot:
            from .lab.plots import plot_convergence

            written += plot_convergence(result.convergence, out / "convergence")
    if plot:
        written += write_views(result, out, backdrop)
    if settings.formats:
        sensors = result.sensors.sites, result.sensors.columns()
        written += write_for_gis(
            result.field, result.grid, sensors, result.quantity, out, settings, result.draws
        )
    return written
