"""What a study gives: its rows, their summary with intervals, and the files."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy.special import stdtrit

from ...files.outputs.table import Column, as_frame, write_table
from ...model.errors import InputError

if TYPE_CHECKING:
    import pandas

Row: TypeAlias = dict[str, Any]
SCORES = ("rmse", "coverage", "rounds", "messages", "bytes", "seconds")


@dataclass(frozen=True, eq=False)
class Study:
    """The runs of a study. Iterating over it gives `runs`.

    Attributes:
        varied: The keys that were varied.
        runs: A dict for each run, with the columns of runs.csv. What a run lacks is None.
        written: The files that were written.
    """

    varied: list[str]
    runs: list[Row]
    written: Sequence[Path] = ()

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.runs)

    def __getitem__(self, number: int) -> Row:
        return self.runs[number]

    @property
    def summary(self) -> list[Row]:
        """A dict for each combination, with the columns of summary.csv: each score's mean and its 95% interval."""
        groups: dict[tuple[str, ...], list[Row]] = {}
        for run in self.runs:
            groups.setdefault(tuple(shown(run[key]) for key in self.varied), []).append(run)
        rows: list[Row] = []
        for runs in groups.values():
            row = {key: runs[0][key] for key in self.varied}
            row["runs"] = len(runs)
            row["failed"] = sum(run["error"] is not None for run in runs)
            row["converged"] = sum(run["converged"] for run in runs)
            for name in SCORES:
                values = [run[name] for run in runs if run[name] is not None]
                row[name], row[f"{name}_lower"], row[f"{name}_upper"] = _mean_with_interval(values)
            rows.append(row)
        return rows

    def to_frame(self, table: str = "runs") -> "pandas.DataFrame":
        """The table of runs.csv, or with "summary" that of summary.csv."""
        if table not in ("runs", "summary"):
            raise InputError(f'a study has no table "{table}". It has: runs, summary.')
        rows = self.runs if table == "runs" else self.summary
        return as_frame({name: [row[name] for row in rows] for name in rows[0]})

    def write_runs(self, folder: Path) -> Path:
        return write_table(folder / "runs.csv", _columns(self.runs))

    def write(self, folder: Path, *, plot: bool) -> list[Path]:
        """Writes the tables and, with `plot`, the plots into `folder`. Returns their paths."""
        summary = self.summary
        written = [self.write_runs(folder), write_table(folder / "summary.csv", _columns(summary))]
        if plot and (scores := [name for name in SCORES if any(row[name] is not None for row in summary)]):
            from .plots import plot_study  # matplotlib is slow to import

            labels = [[shown(row[key]) for key in self.varied] for row in summary]
            written += plot_study(summary, self.varied, labels, scores, folder / "study")
        return written


def shown(value: object) -> str:
    """As a cell of a table."""
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _mean_with_interval(values: list[float]) -> tuple[float | None, float | None, float | None]:
    """Student's interval for the mean over seeds. One value gives none."""
    if len(values) < 2:
        return (float(values[0]) if values else None), None, None
    mean = float(np.mean(values))
    half = float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / len(values) ** 0.5)
    return mean, mean - half, mean + half


def _columns(rows: list[Row]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for name in rows[0]:
        values = [row[name] for row in rows]
        floats = all(value is None or type(value) is float for value in values)
        columns[name] = np.array(values, dtype=np.float64) if floats else [shown(value) for value in values]
    return columns
