"""The points to estimate at."""

import csv
from collections.abc import Sequence
from pathlib import Path

from ...model.sites import Sites
from .settings import DataSettings
from .text import read_text


def load_points(
    path: Path, settings: DataSettings | None, axes: tuple[str, ...], covariates: Sequence[str]
) -> Sites:
    rows = list(csv.DictReader(read_text(path).splitlines()))
    return Sites.of(
        [[float(row[axis]) for axis in axes] for row in rows],
        {name: [float(row[name]) for row in rows] for name in covariates if name not in axes},
        geographic="lon" in axes,
    )
